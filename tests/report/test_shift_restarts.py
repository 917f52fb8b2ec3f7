"""The shift report's gaps where the archiver itself was down."""

import math

import pytest
from made_up_archive import CLOSED, DAY, HOUR, OPEN, START, MadeUp
from pytest import approx

from fofb_service.report.shift.period import POINTS

DOWN = "the archiver was down"
MONTH = pytest.param(30 * DAY, marks=pytest.mark.long)


def gaps(figures):
    return [(gap["start"] - START, gap["end"] - START, gap["cause"]) for gap in figures["gaps"]]


def quiet_ring(config, seconds, *busy):
    """Spectra come every 10 s near the `busy` times. Elsewhere only each bin's last is kept."""
    archive = MadeUp(config, seconds, every_s=10)
    kept, bin_s = {}, math.ceil(seconds / POINTS)
    for events in archive.events.values():
        if len(events) > 1000 and id(events) not in kept:
            kept[id(events)] = [
                event
                for event in events
                if event.time % bin_s > bin_s - 10
                or any(abs(event.time - START - at) < HOUR for at in busy)
            ]
    archive.events = {name: kept.get(id(e), e) for name, e in archive.events.items()}
    return archive


@pytest.mark.parametrize("seconds", [2 * HOUR, MONTH])
def test_each_restart_is_a_gap_however_short_though_no_state_changes(small_config, seconds):
    first, second = seconds // 4, seconds // 2
    archive = quiet_ring(small_config, seconds, first, second)
    beats = [*range(-600, seconds + 600, 600), first + 124, second + 8]
    archive.add("HEARTBEAT", *((at + 0.5, at) for at in beats))
    archive.add("Y:STATE", (seconds - 500, OPEN))  # so its mark comes far too late
    archive.restart_archiver(first + 5, first + 125)
    archive.restart_archiver(second + 2, second + 9)
    figures = archive.figures()
    expected = [(first + 0.25, first + 125, DOWN), (second + 0.25, second + 9, DOWN)]
    assert gaps(figures) == [approx(gap, abs=0.5) for gap in expected]
    assert figures["x"]["shares"]["unknown"] * seconds == approx(133.5, abs=1)
    assert figures["unplaced_restarts"] == []


@pytest.mark.long
@pytest.mark.parametrize(("pv", "value"), [("CA_CLNT_CNT", 2), ("Y:STATE", CLOSED)])
def test_without_a_heartbeat_the_gap_outlasts_a_marked_samples_old_time(small_config, pv, value):
    archive = quiet_ring(small_config, DAY)
    archive.drop("HEARTBEAT")
    archive.add(pv, (5006, value))
    archive.restart_archiver(5005, 5045)
    assert gaps(archive.figures()) == [(5000.25, 5045, DOWN)]


def test_a_late_mark_alone_is_told_but_makes_no_long_gap(small_config):
    archive = quiet_ring(small_config, DAY)
    archive.add("Y:STATE", (1000, OPEN), (50_000, CLOSED))
    archive.restart_archiver(5005, 5025)
    figures = archive.figures()
    assert figures["gaps"] == []
    assert figures["unplaced_restarts"] == [{"start": START + 1000, "end": START + 50_000}]


def test_a_newly_requested_pv_is_no_restart(small_config):
    archive = MadeUp(small_config, 2 * HOUR)
    fields = {"startup": "true", "cnxlostepsecs": "0", "cnxregainedepsecs": str(int(START + 900))}
    archive.set("HEARTBEAT", (900, 1, 0, fields))
    figures = archive.figures()
    assert figures["gaps"] == figures["unplaced_restarts"] == []


def test_a_lost_connection_lasts_until_it_is_regained(small_config):
    archive = MadeUp(small_config, 2 * HOUR)
    lost, regained = (str(int(START + at)) for at in (1000, 1012))
    archive.add("Y:STATE", (1001, OPEN, 0, {"cnxlostepsecs": lost, "cnxregainedepsecs": regained}))
    assert [gap[:2] for gap in gaps(archive.figures())] == [(1000, 1012)]
