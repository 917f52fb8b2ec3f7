"""The shift report's hand-over, and its links to the trips' pages."""

import re
import shutil
from datetime import UTC, datetime
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from made_up_archive import BEAMLINE, CLOSED, DAY, HOUR, OPEN, START, TRIPPED, MadeUp
from rings import ROOT

from fofb_service.config import load_config
from fofb_service.dsp.stops import STOP_CAUSES
from fofb_service.postmortem import Stop, read_post_mortem
from fofb_service.report.page import Picture
from fofb_service.report.shift import sections
from fofb_service.report.shift.hand_over import alarm_pvs
from fofb_service.report.shift.loop import without_advice
from ioc.site_files import site_files

SPECIMEN = min((ROOT / "tests" / "formats").rglob("*trip*.npz"))


@pytest.fixture
def archive(small_config, monkeypatch):
    for name in ("timeline", "plane_picture"):  # they take most of a page's time
        monkeypatch.setattr(sections, name, lambda *_: Picture("", "", b""))
    return MadeUp(small_config, 2 * HOUR)


def test_the_page_opens_with_what_stands_at_the_end_and_not_later(archive):
    archive.add("Y:STATE", (7000, TRIPPED, 2), (7201, OPEN))
    archive.say("Y:ALARM:TRIP", (7000, "Y: tripped: BPM 4 <b> froze (sample 7)"), (7201, ""))
    archive.say("ALARM:STREAM", (100, "no stream"), (200, ""))
    archive.add("X:HEADROOM:FAST", (6000, 0.25, 1))
    archive.add("Y:BPM:ENABLE_RBV", (500, [1, 0, 1, 1, 0, 0, 1, 0]), (7300, [1] * 8))
    archive.add("Y:COR:ENABLE_RBV", (500, [1] * 11 + [0]))
    archive.say("X:BPM:MASKED", (900, "3"))
    archive.add("Y:GAINS_RBV", (500, "feed"), (7300, "later"))
    archive.add("Y:BW_RBV", (500, 120.0))
    figures, page = archive.page('--set=planes.y.bpms="1-7"', '--set=planes.y.slow="1-7"')
    hand_over, opening = figures["hand_over"], page.split("<h2>")[1]
    assert (hand_over["time"], hand_over["unknown_alarms"]) == (START + 7200, [])
    assert [alarm["pv"] for alarm in hand_over["alarms"]] == ["X:HEADROOM:FAST", "Y:ALARM:TRIP"]
    assert hand_over["planes"]["y"]["since"] == START + 7000
    for words in [
        "X state<td>Closed",
        "Y state<td>Tripped",
        "X devices<td>BPMs masked: 3<",
        "Y devices<td>BPMs off: 2,5-6; correctors off: 12<",  # BPM 8 is not configured
        "Y gains<td>feed; bandwidth 120 Hz, slow array 20 Hz, μ = 0.5",
        "MINOR, at 0.25",
        "BPM 4 &lt;b&gt; froze",
    ]:
        assert words in opening


def test_the_hand_over_says_what_it_does_not_know(archive):
    archive.drop("HEARTBEAT", "Y:ALARM:CORRECTION", "Y:BPM:ENABLE_RBV", "Y:GAINS_RBV", "X:STATE")
    archive.add("Y:STATE", (6000, OPEN))
    archive.silence(5000, np.inf)
    archive.config.with_name("x.npy").unlink()
    opening = archive.page("--set=reload.timezone=UTC")[1].split("<h2>")[1]
    for words in [
        "08:23:10 UTC, when the archive breaks off. The state at the period&#x27;s end is unknown",
        "X state<td>unknown<",
        "Y state<td>Closed",
        "none of those that are archived. Unknown: Y:ALARM:CORRECTION<",
        "X devices<td>none is off or masked",
        "Y devices<td>BPMs off: unknown<",
        "Y gains<td>unknown",
    ]:
        assert words in opening


def test_the_hand_over_asks_for_every_alarm_of_the_alarm_tree(small_config):
    config = load_config(small_config, [BEAMLINE, "planes.x.fast=[]"])
    files = site_files(config)
    tree = {pv.get("name") for pv in ElementTree.fromstring(files["alarms.xml"]).iter("pv")}
    asked = {config.prefix + name for name in [*alarm_pvs(config), "HEARTBEAT"]}
    assert tree <= asked and all(f'"{name}"' in files["archive.json"] for name in asked)


@pytest.mark.parametrize("words", ["tripped: BPM 4 [A. B] (sample 5)", "no permit: A.VAL is 0.5"])
def test_a_cause_is_listed_without_its_advice(words):
    for cause in STOP_CAUSES.values():
        assert without_advice("Y: " + Stop("y", cause, words, 0.0, 3).alarm) == "Y: " + words


@pytest.mark.long
def test_each_trip_links_to_its_page_or_says_why_not(archive, tmp_path):
    stop = read_post_mortem(SPECIMEN).stop
    plane, folder = stop.plane.upper(), tmp_path / "state" / "postmortem"
    folder.mkdir(parents=True)

    def file_at(seconds):
        clock = datetime.fromtimestamp(START + seconds, UTC)
        return folder / f"trip-{clock:%Y%m%dT%H%M%S}.000Z-{stop.plane}.npz"

    shutil.copy(SPECIMEN, standing := file_at(-DAY))  # an IOC that starts dates this trip anew
    shutil.copy(SPECIMEN, whole := file_at(1000))
    (damaged := file_at(3000)).write_bytes(SPECIMEN.read_bytes()[:500])
    times = [-100, 1000.1, 1002, 3000.1]
    archive.add(f"{plane}:STATE", *((at, TRIPPED) for at in times))
    archive.add(f"{plane}:STATE", *((at, CLOSED) for at in (50, 1001, 1100, 3100)))
    words = [stop.alarm, *(f"tripped: BPM 1 froze (sample {n})" for n in range(3))]
    archive.say(f"{plane}:ALARM:TRIP", *zip(times, words, strict=True))
    report = tmp_path / "out" / 'a "#1 é.html'
    outages = archive.figures("-o", report)[stop.plane]["outages"]
    expected = [[str(standing)], [str(whole)], [None], [str(damaged)]]
    assert [outage["post_mortems"] for outage in outages] == expected
    page = report.read_text()
    links = re.findall(r'<a href="([^"#]*)">', page)
    for link, file in zip(links, [standing, whole], strict=True):
        assert file.name in (report.parent / unquote(link)).read_text()
    assert page.count("its post-mortem is gone") == 1 and page.count("No page: ") == 2
    assert "TRIP:ADVICE" not in page.split("<h2>")[3] and "(sample" not in page.split("<h2>")[3]
    assert "is an input" in archive.run("-o", whole).stderr
