"""The shift report's figures and page, on archives whose truth is known."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
from made_up_archive import (
    BEAMLINE,
    CLOSED,
    DAY,
    FLOOR,
    HELD,
    HOUR,
    LOG_BINS,
    OFFLINE,
    OPEN,
    START,
    TRIPPED,
    MadeUp,
    with_lines,
)
from pytest import approx

from fofb_service.report.shift import pictures
from fofb_service.store import AuditEntry, Store
from tools.demo_shift.appliance import Event

FRACTION = "Y:BEAMLINE:I+4:FRACTION"


@pytest.fixture
def archive(small_config):
    return MadeUp(small_config, 2 * HOUR)


def spans(entries):
    return [(entry["start"] - START, entry["end"] - START) for entry in entries]


def lost_at(seconds):
    return {"cnxlostepsecs": str(int(START + seconds)), "cnxregainedepsecs": "0"}


def audit(archive, *writes):
    (state := archive.config.with_name("state")).mkdir()
    entries = [
        AuditEntry(START + at, who, "::1", "::1", pv, "0", ok, "") for at, pv, who, ok in writes
    ]
    Store(state).add_audit(entries)


def test_each_outage_has_its_time_and_its_cause(archive):
    archive.add("Y:STATE", (-100, HELD), (60, CLOSED), (1000, TRIPPED, 2), (1100, OPEN))
    archive.add("Y:STATE", (1200, CLOSED), (2000, OFFLINE, 2), (2050, OPEN), (2100, CLOSED))
    archive.add("Y:STATE", (7000, OPEN))
    archive.say("Y:ALARM:TRIP", (1000.001, "BPM 4 froze, 3 µm off"), (1100.001, ""))
    archive.say("Y:ALARM:DSP", (2000.001, "no heartbeat"), (2050.001, ""))
    archive.say("Y:ALARM:LOOP", (2050.001, "the DSP restarted"), (2100.001, ""))
    audit(
        archive,
        (-100.1, "Y:HOLD", "ann", True),
        (999, "Y:LOOP", "closer", True),
        (6999, "Y:LOOP", "bob", True),
        (6999.5, "Y:LOOP", "refused", False),
        (6999.6, "X:LOOP", "other", True),
    )
    figures = archive.figures()
    outages = figures["y"]["outages"]
    assert spans(outages) == [(0, 60), (1000, 1200), (2000, 2100), (7000, 7200)]
    assert [(o["states"], o["cause"], o["ended"]) for o in outages] == [
        (["Held"], "held by ann@::1", True),
        (["Tripped", "Open"], "BPM 4 froze, 3 µm off", True),
        (["Offline", "Open"], "no heartbeat; the DSP restarted", True),
        (["Open"], "opened by bob@::1", False),
    ]
    seconds = {"closed": 6640, "held": 60, "tripped": 100, "open": 350, "offline": 50, "unknown": 0}
    assert figures["y"]["shares"] == approx({state: s / 7200 for state, s in seconds.items()})
    assert figures["x"]["shares"]["closed"] == 1
    assert (figures["x"]["outages"], figures["gaps"], figures["lacks"]) == ([], [], {})


def test_without_the_store_loads_come_from_the_archive(archive):
    archive.add("X:GAINS_RBV", (-50, "before"), (100, "", 3), (110, "before"), (500, "feed"))
    figures = archive.figures()
    assert figures["x"]["loads"] == [{"time": START + 500, "id": "feed", "how": None, "who": None}]
    assert list(figures["lacks"]) == ["the store"]
    assert not archive.config.with_name("state").exists()


@pytest.mark.parametrize(
    ("silence", "mark", "gap", "cause"),
    [
        ((1000, 2000), (2000, CLOSED, 0, lost_at(1000)), (1000, 2000), "the IOC was down"),
        ((7000, 9000), (9000, CLOSED, 0, lost_at(7000)), (7000, 7200), "the IOC was down"),
        ((-500, 100), (100, CLOSED, 0, lost_at(-500)), (0, 100), "the IOC was down"),
        (
            (1000, 2000),
            None,
            (990.25, 2000.25),
            "nothing was archived",
        ),  # the appliance, or network
        ((7000, np.inf), None, (6990.25, 7200), "nothing was archived"),  # it still lasts
        ((-np.inf, 3000), (3000, CLOSED), (0, 3000), "nothing was archived"),
    ],
)
def test_a_gap_is_said_and_is_not_taken_for_a_closed_loop(archive, silence, mark, gap, cause):
    archive.silence(*silence)
    for plane in "XY" if mark else "":
        archive.add(f"{plane}:STATE", mark)
    figures = archive.figures()
    assert spans(figures["gaps"]) == [gap]
    assert figures["gaps"][0]["cause"].startswith(cause)
    unknown = (gap[1] - gap[0]) / 7200
    assert figures["y"]["shares"]["unknown"] == approx(unknown)
    assert figures["y"]["shares"]["closed"] == approx(1 - unknown)
    assert figures["y"]["motion_um"]["all"]["seconds"] == approx(7200 * (1 - unknown), abs=15)


def test_a_lost_stream_is_no_gap_unless_the_appliance_restarted_meanwhile(archive):
    archive.silence(1000, 2000)
    for name in list(archive.events):
        if re.search("IBM|ASD:LOG$", name):
            archive.add(name[5:], (1000, archive.events[name][0].val, 3))
    archive.say("ALARM:STREAM", (1000, "no stream"), (2000, ""))
    figures = archive.figures()
    assert (figures["gaps"], figures["y"]["shares"]["closed"]) == ([], 1)
    assert figures["y"]["motion_um"]["low"]["seconds"] == approx(6200, abs=5)
    assert spans(figures["alarms"]) == [(1000, 2000)]
    archive.add("Y:STATE", (5000, OPEN, 0, {"cnxlostepsecs": "0", "startup": "true"}))
    assert spans(archive.figures()["gaps"]) == [(1000, 2000.25)]


def test_a_starting_ioc_that_has_yet_to_find_its_permit_has_not_lost_the_beam(archive):
    archive.add("PERMIT", (100, 0, 0, lost_at(90)), (101, 1), (200, 0), (201, 1))
    archive.add("PERMIT", (300, 0, 0, lost_at(290)), (400, 1))
    assert spans(archive.figures()["no_beam"]) == [(200, 201), (300, 400)]


def test_spectra_that_came_more_slowly_than_is_now_configured_make_no_gaps(small_config):
    assert MadeUp(small_config, 2 * HOUR, every_s=60).figures()["gaps"] == []


def test_a_mean_weighs_time_and_passes_over_what_is_not_a_number(archive):
    busy = [(t, 3.0) for t in range(6000, 7200)]  # a sixth of the time, and nearly every sample
    bad = [(1000, float("nan")), (1200, float("inf")), (1400, 99.0, 3), (2200, 1.0)]
    archive.set("X:IBM:MID", (-DAY, 1.0), *bad, *busy)
    mid = archive.figures()["x"]["motion_um"]["mid"]
    assert (mid["mean"], mid["worst"], mid["seconds"]) == approx((1.4, 3, 6000), rel=2e-3)


@pytest.mark.parametrize("seconds", [2000, pytest.param(8 * HOUR, marks=pytest.mark.long)])
def test_a_beamline_is_judged_without_excitation_and_times_of_no_beam(small_config, seconds):
    archive, unit = MadeUp(small_config, seconds), seconds / 10
    archive.add("X:EXCITING", (unit, 1), (2 * unit, 0))  # in the other plane
    archive.add("PERMIT", (3 * unit, 0), (5 * unit, 1))
    archive.add("Y:STATE", (3 * unit, OPEN), (6 * unit, CLOSED))
    lag = 11  # of the sliding average
    archive.set(FRACTION, (-9, 2.0), (unit, 80.0), (2 * unit + lag, 2.0), (3 * unit, 90.0))
    archive.add(FRACTION, (5 * unit + lag, 2.0), (8 * unit, 6.0), (9 * unit, 2.0))
    archive.add(FRACTION, (7 * unit + 1.1, 7.0), (7 * unit + 1.2, 2.0))  # between two instants
    figures = archive.figures(f"--set={BEAMLINE}")
    beamline, counted = figures["y"]["beamlines"]["I+4"], 7 * unit - 2 * 13
    assert beamline["share_over"] == approx(unit / counted, rel=0.005)
    assert beamline["fraction_percent"] == {
        "mean": approx(2 + 4 * unit / counted, rel=0.002),
        "worst": 7,
        "worst_time": approx(START + 7 * unit, abs=10),
        "seconds": approx(counted),
    }
    assert spans(figures["excited"] + figures["no_beam"]) == [
        (unit, 2 * unit),
        (3 * unit, 5 * unit),
    ]
    assert figures["y"]["closed_with_beam"] == approx(7 / 8)
    assert figures["y"]["outages"][0]["with_beam_s"] == approx(unit)
    assert figures["x"]["beamlines"]["I+4"]["share_over"] is None


@pytest.mark.parametrize(
    "hz", [48.5, *(pytest.param(hz, marks=pytest.mark.long) for hz in (4.5, 12, 73.4, 1234.5))]
)
def test_a_new_line_has_its_frequency_size_and_times(archive, hz):
    old = (200, 0.3)
    quiet, loud = with_lines(old), with_lines(old, (hz, 0.2))
    archive.spectra("Y", (-np.inf, quiet), (3000, loud), (5000, quiet))
    figures = archive.figures()
    (line,) = figures["y"]["new_lines"]
    assert (line["hz"], line["um"]) == (approx(hz, rel=0.002), approx(0.2, rel=0.012))
    assert (line["first_seen"] - START, line["last_seen"] - START) == (3000.25, 4990.25)
    assert line["between_hz"][0] <= hz <= line["between_hz"][1]
    assert figures["x"]["new_lines"] == []


def test_lines_that_are_old_brief_excited_or_let_out_by_an_open_loop_are_not_new(archive):
    line = with_lines((30, 0.5))
    changes = [(-1500, with_lines((300, 0.5))), (1000, line), (1020, FLOOR), (2000, line)]
    changes += [(2510, FLOOR), (3000, line), (3510, FLOOR), (4000, 5 * FLOOR)]  # broad, so no line
    archive.spectra("Y", (-np.inf, FLOOR), *changes)
    archive.add("Y:STATE", (2000, OPEN), (2500, CLOSED))
    archive.add("Y:EXCITING", (3000, 1), (3500, 0))
    assert archive.figures()["y"]["new_lines"] == []


def test_spectra_on_another_frequency_axis_are_not_compared(archive):
    archive.spectra("Y", (-np.inf, with_lines((25, 0.5))), (1000, with_lines((50, 0.5))))
    axis = LOG_BINS.frequency
    archive.set("FREQ:LOG", (-DAY, (2 * axis).tolist()), (1000, axis.tolist()))
    archive["Y:ASD:LOG"][5] = Event(archive["Y:ASD:LOG"][5].time, [1.0, 2.0])
    assert archive.figures()["y"]["new_lines"] == []


@pytest.mark.long
def test_a_month_is_read_from_a_small_part_of_its_samples(small_config):
    archive = MadeUp(small_config, 30 * DAY, every_s=20)
    rng = np.random.default_rng(1)
    archive.vary(
        FRACTION, lambda t: 4 + 2 * np.sin(t / DAY * 2 * np.pi) + rng.normal(0, 0.2, len(t))
    )
    archive.add(FRACTION, (9 * DAY + 431, 50.0), (9 * DAY + 432, 4.0))
    archive.add("Y:STATE", (DAY + 7, TRIPPED), (DAY + 12, CLOSED))
    figures = archive.figures(f"--set={BEAMLINE}")
    truth = np.array([e.val for e in archive[FRACTION] if 0 < e.time - START < 30 * DAY])
    beamline = figures["y"]["beamlines"]["I+4"]
    assert beamline["fraction_percent"]["mean"] == approx(truth.mean(), rel=0.01)
    assert beamline["share_over"] == approx(np.mean(truth >= 5), abs=0.01)
    assert beamline["fraction_percent"]["worst"] == 50
    assert spans(figures["y"]["outages"]) == [(DAY + 7, DAY + 12)]
    assert figures["gaps"] == []
    trends, spectra = 11, 2
    assert archive.appliance.served < 3000 * (2 * trends + spectra) < len(truth)


def test_an_archive_without_the_newer_pvs_gives_a_page_that_says_what_it_lacks(archive):
    archive.spectra("Y", (-np.inf, FLOOR), (3000, with_lines((73.4, 0.2))))
    newer = ["EXCITING", "ORBIT:RMS", "ASD:LOG:HZ", "ALARM:DEVICE"]
    archive.drop(*(f"{plane}:{name}" for plane in "XY" for name in newer))
    archive.set("X:EXCITING", (HOUR, 0))
    figures, page = archive.page(f"--set={BEAMLINE}", "--set=reload.timezone=Europe/Berlin")
    assert figures["lacks"]["X:EXCITING"] == "no samples before 2025-03-10 09:00:00 CET"
    assert "Excited<td>unknown" in page
    assert {f"Y:{name}" for name in newer} | {FRACTION} < set(figures["lacks"])
    assert (figures["y"]["orbit_error_um"], figures["y"]["new_lines"][0]["hz"]) == (None, None)
    assert figures["y"]["motion_um"]["all"]["mean"] == 0.5
    assert "Y:EXCITING<td>not in the archive. Times of excitation are not left out." in page
    assert "Beamlines<td>no figures" in page
    low, high = re.search(r"New lines<td>(\d+) to (\d+) Hz in Y", page).groups()
    assert int(low) < 73.4 < int(high)


def test_archived_text_stays_text_and_no_curve_crosses_a_gap(archive, monkeypatch):
    markup = "<script src=x></script> & $\\x{$ é"
    archive.add("Y:STATE", (100, TRIPPED), (200, CLOSED), (4001.5, CLOSED, 0, lost_at(4000)))
    archive.say("Y:ALARM:TRIP", (100, markup))
    archive.set("Y:ALARM:BPM", (5, markup))  # as it comes if archived over pvAccess
    archive.add("Y:GAINS_RBV", (300, markup))
    archive.vary(FRACTION, lambda t: 6 + 0 * t)
    archive.silence(5000, 6000)
    drawn, picture = [], pictures.picture
    monkeypatch.setattr(
        pictures, "picture", lambda f, *words: drawn.append(f) or picture(f, *words)
    )
    figures, page = archive.page(f"--set={BEAMLINE}")

    texts, addresses, parser = [], [], HTMLParser()
    parser.handle_data = texts.append
    parser.handle_starttag = lambda _, pairs: addresses.extend(v for k, v in pairs if k == "src")
    parser.feed(page)
    # Two gaps cut one alarm in three, and both alarms still stand at the hand-over.
    assert [text.strip() for text in texts].count(markup) == 7
    assert len(addresses) == 4 and all(a.startswith("data:image/png") for a in addresses)
    assert "over the limit at times: I+4 in Y" in page

    curves = [c for f in drawn for axes in f.axes for c in axes.lines if len(c.get_xdata()) > 99]
    assert len(curves) == 11 and len(figures["gaps"]) == 2
    for curve in curves:
        times, values = curve.get_xdata() * DAY, curve.get_ydata()
        joined = np.isfinite(values[:-1] + values[1:])
        for gap in figures["gaps"]:
            assert not (joined & (times[:-1] < gap["end"]) & (times[1:] > gap["start"])).any()
    mesh = drawn[-1].axes[2].collections[-1]
    ends = mesh.get_coordinates()[0, 1:, 0] * DAY - START
    blank = np.ma.getmaskarray(mesh.get_array()).all(axis=0)
    assert blank[(ends > 4995) & (ends < 6000)].all() and not blank[ends < 3999].any()
