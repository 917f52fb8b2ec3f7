"""The shift report with archivers that misbehave, and with what people type."""

import itertools
import threading
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from archiver import LoopbackServer
from hypothesis import given
from hypothesis import strategies as st
from made_up_archive import DAY, START, MadeUp
from network import free_ports
from rig import fofb

from fofb_service.config.service import MonitorConfig
from fofb_service.errors import FofbError
from fofb_service.report.shift import Period
from fofb_service.report.shift.coverage import Coverage
from fofb_service.report.shift.period import duration
from fofb_service.report.shift.pictures import _rows
from fofb_service.report.shift.spans import Spans
from tools.demo_shift.appliance import Appliance


@pytest.fixture
def archive(small_config):
    return MadeUp(small_config, 600)


def misbehaving(part_of_path, status, body):
    class Misbehaving(Appliance):
        troubles = 0

        def answer(self, path):
            if part_of_path not in path:
                return super().answer(path)
            self.troubles += 1
            return status, body()

    return Misbehaving


def stall():
    threading.Event().wait(2)
    yield ""


def drip():
    while True:
        time.sleep(0.01)
        yield " "


def refusal(result):
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    return result.stderr


def test_an_archiver_that_is_down_gives_one_message_and_leaves_the_last_page(small_config):
    (page := small_config.with_name("shift.html")).write_text("yesterday's")
    url = f"http://127.0.0.1:{free_ports(1)[0]}"
    result = fofb("shift-report", small_config, "--archiver", url, "--from=8h", "-o", page)
    assert f"cannot read the archiver at {url}: Connection refused" in refusal(result)
    assert page.read_text() == "yesterday's"


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (200, drip, "no answer in 0.5 s; see --timeout"),
        (503, list, "HTTP status 503"),
        (404, list, "none of the service's PVs (FOFB:X:STATE: not in the archive). Check the URL"),
        (200, lambda: ["<html>Log in</html>"], "is not this PV's samples in JSON"),
    ],
)
def test_an_archiver_that_gives_nothing_gives_one_message(archive, status, body, message):
    server = misbehaving("", status, body)
    assert message in refusal(archive.run("--json", "--timeout=0.5", server=server))


def event(val, secs=1):
    return f'[{{"data": [{{"secs": {secs}, "nanos": 0, "severity": 0, "val": {val}}}]}}]'


@pytest.mark.parametrize(
    ("status", "body", "why"),
    [
        (500, list, "HTTP status 500"),
        (200, lambda: itertools.repeat(" " * 2**20), "over 32 MB; choose a shorter period"),
        (200, lambda: ["[ \n ]"], "no samples by then"),
        (200, lambda: [event(1)[:-3]], "cut short"),
        (200, lambda: [event('"text"')], "is not this PV's samples"),
        (200, lambda: [event("[1, 2]")], "is not this PV's samples"),
        (200, lambda: [event(1, "NaN")], "is not this PV's samples"),
        (200, lambda: ["[" * 10**5], "is not this PV's samples"),
    ],
)
def test_one_bad_pv_costs_only_its_own_figures(archive, status, body, why):
    figures = archive.figures(server=misbehaving("Y%3AIBM%3ALOW", status, body))
    assert why in figures["lacks"]["Y:IBM:LOW"]
    motion = figures["y"]["motion_um"]
    assert (motion["low"], motion["mid"]["mean"]) == (None, 0.5)


def test_an_archiver_that_stops_answering_is_not_waited_for_again_and_again(archive):
    figures = archive.figures("--timeout=0.5", server=misbehaving("ALARM", 200, stall))
    assert archive.appliance.troubles == 3
    assert "no answer in 0.5 s" in figures["lacks"]["X:ALARM:DSP"]
    assert "had stopped answering" in figures["lacks"]["Y:ALARM:TRIP"]
    assert figures["y"]["shares"]["closed"] == 1


@pytest.mark.long
def test_a_period_before_the_archive_began_gives_a_page_that_is_all_gap(archive):
    archive.silence(-3 * DAY, DAY)
    figures, page = archive.page()
    assert [(gap["start"], gap["end"]) for gap in figures["gaps"]] == [
        (figures["from"], figures["to"])
    ]
    assert "X loop<td>its state is unknown" in page


def test_any_prefix_reaches_the_archiver_as_it_is(archive):
    prefix = "S+[1];<a>:"
    archive.events = {name.replace("FOFB:", prefix): e for name, e in archive.events.items()}
    assert list(archive.figures(f'--set=prefix="{prefix}"')["lacks"]) == ["the store"]


def test_no_proxy_is_used_for_loopback(archive, monkeypatch):
    callers = []
    with LoopbackServer(callers.append) as proxy:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.port}")
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        assert archive.figures()["x"]["shares"]["closed"] == 1
    assert callers == []


@pytest.mark.parametrize("tail", ["/", "/retrieval", "/retrieval/data/getData.json?pv=A"])
def test_the_url_may_end_with_any_part_of_the_retrieval_path(archive, tail):
    with Appliance(archive.events) as appliance:
        url = appliance.url + tail
        result = fofb("shift-report", archive.config, "--archiver", url, "--from=1h", "--json")
    assert result.returncode == 0 and appliance.served


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--archiver=127.0.0.1:17668"], "needs a URL such as"),
        (["--archiver=file:///nowhere"], "needs a URL such as"),
        (["--archiver=http://127.0.0.1:port"], "needs a URL such as"),
        (["--archiver=http://me:word@127.0.0.1:PORT"], "cannot take a user name"),
        (["--timeout=nan"], "--timeout must be above 0"),
        (["--from=yesterday"], "'yesterday' is not a time such as"),
        (["--from=2025-02-30"], "is not a time such as"),
        (["--from=1h", "--to=2h"], "is not before --to"),
        (["--from=2999-01-01", "--to=2999-01-02"], "is not before now"),
        (["--from=99999999d"], "before 1991"),
    ],
)
def test_a_mistake_is_named(small_config, options, message):
    usual = ["--archiver=http://127.0.0.1:PORT", "--from=8h", "--json"]
    options = [option.replace("PORT", str(free_ports(1)[0])) for option in usual + options]
    assert message in refusal(fofb("shift-report", small_config, *options))


def test_a_night_shift_is_an_hour_longer_or_shorter_when_the_clocks_change(monkeypatch):
    autumn = Period.parse("2025-10-25T23:00", "2025-10-26 07:00", "Europe/London")
    assert autumn.start == datetime(2025, 10, 25, 22, tzinfo=UTC).timestamp()
    assert autumn.seconds == 9 * 3600
    twice = [autumn.clock(autumn.start + hours * 3600) for hours in (2.5, 3.5)]
    assert twice == ["2025-10-26 01:30:00 BST", "2025-10-26 01:30:00 GMT"]
    monkeypatch.setenv("TZ", "America/New_York")
    assert Period.parse("2025-03-08T23:00", "2025-03-09T07:00", None).seconds == 7 * 3600
    assert Period.parse("2025-03-09T02:30Z", "2025-03-09T09:00+05:30", None).seconds == 3600


@pytest.mark.parametrize(
    ("typed", "verb"), [("2025-10-26T01:30", "repeat"), ("2025-03-30T01:30", "skip")]
)
def test_a_time_that_the_clocks_repeat_or_skip_needs_its_offset(typed, verb):
    with pytest.raises(FofbError, match=rf"{verb} {typed}: write {typed}:00\+0.:00 or {typed}"):
        Period.parse(typed, "now", "Europe/London")


def test_a_period_ends_now_at_the_latest():
    assert Period.parse("90min", "2999-01-01", "UTC").seconds == pytest.approx(5400)


def test_durations():
    texts = [duration(seconds) for seconds in (0, 0.2, 59.6, 3605, 7500, 31 * DAY + 3700)]
    assert texts == ["0 s", "under 1 s", "1 min", "1 h", "2 h 5 min", "31 d 1 h"]


PAIRS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


@given(PAIRS, PAIRS)
def test_spans_combine_as_sets_do(first, second):
    def members(pairs):
        return {n for start, end in pairs for n in range(int(start), int(end))}

    a, b = Spans(first), Spans(second)
    assert members(a | b) == members(first) | members(second)
    assert members(a & b) == members(first) & members(second)
    assert (a - b).seconds == len(members(first) - members(second))


def test_a_period_of_any_length_has_ticks_on_its_time_axis():
    monitor, zone = MonitorConfig(), ZoneInfo("Europe/London")
    for seconds in (1, 170, 230, 3.9 * 3600, 2.9 * DAY, 3.9 * DAY, 88 * DAY, 1400 * DAY):
        period = Period(START - seconds, START, zone)
        _, (axes,) = _rows(Coverage(period, [], Spans(), Spans(), monitor), [1])
        assert 2 <= len(axes.get_xticks()) <= 12
        assert np.ptp(period.instants) == pytest.approx(seconds, rel=0.001)
