"""Finding a trip in a stream that is late, broken, or on another clock."""

from types import SimpleNamespace

import numpy as np
import pytest

from fofb_service.monitor import history
from fofb_service.monitor.trip import Instant, excerpt
from fofb_service.stream import Run

FRAMES, TRIP = 250, 31_234  # in a run; the frame of the trip
TRIP_S = TRIP / 1e4


def record(monkeypatch, arrives, stamp=lambda s: s, counter=0, noticed_s=TRIP_S, length_s=1):
    """The numbers of the frames that are kept, and whether they are said to hold the trip.

    `arrives` and `stamp` take the time of a run's end. A run that arrives at None is lost.
    """
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(history, "time", clock)
    stream, trip, after_gap = history.History(length_s), Instant(TRIP, TRIP_S), True
    recording = stream.recording()
    arrivals, now = None, 0
    for first in range(0, 150_000, FRAMES):
        end_s = (first + FRAMES) / 1e4
        if (arrival_s := arrives(end_s)) is None:
            after_gap = True
            continue
        if arrivals is None and arrival_s > noticed_s:
            arrivals = recording.__enter__()
        if arrivals and arrival_s > now:  # a look between two bursts
            found, is_final = excerpt(arrivals, trip, length_s, 1, arrival_s)
            if is_final:
                break
        if arrivals is not None or arrival_s < min(noticed_s, TRIP_S):
            stream.release("link", stream.frames)
        now, frames = arrival_s, np.arange(first, first + FRAMES)
        count = None if counter is None else (first + counter) % 2**32
        stream.add(Run(frames, stamp(end_s), after_gap, 1e4, count))
        after_gap = False
    else:
        found, _ = excerpt(arrivals or recording.__enter__(), trip, length_s, 1, now)
    return [int(n) for run in found.runs for n in run.frames], found.holds_trip


def stalled(start_s, stop_s):
    return lambda s: stop_s if start_s < s < stop_s else s


@pytest.mark.parametrize("counter", [0, None, 2**32 - 20_000, 70_000])
@pytest.mark.parametrize(
    "case",
    [
        {"arrives": lambda s: s + 0.01},
        {"arrives": stalled(2.5, 3.5)},
        {"arrives": stalled(1, 9)},
        {"arrives": stalled(2.5, 7), "noticed_s": 7.1},
        {"arrives": stalled(2.5, 4), "stamp": lambda s: s + 86_400},
        {"arrives": stalled(2.5, 4), "stamp": lambda s: s - 3600 * (s > 1)},
        {"arrives": stalled(2.5, 4), "stamp": stalled(2.5, 4)},
        {"arrives": lambda s: s + 1.5 * min(s / 2, 1)},
    ],
    ids=["prompt", "1 s", "8 s", "our own", "far clock", "clock steps", "stamped late", "lagging"],
)
def test_a_stall_does_not_move_the_excerpt(monkeypatch, case, counter):
    frames, holds_trip = record(monkeypatch, counter=counter, **case)
    assert holds_trip and frames == list(range(frames[0], frames[-1] + 1))
    assert len(frames) == pytest.approx(10_000, abs=FRAMES)
    assert frames[-1] - TRIP == pytest.approx(2000, abs=2 * FRAMES)


def test_a_shared_counter_overrules_the_clock(monkeypatch):
    """As with an emulator that has fallen behind."""
    frames, holds_trip = record(monkeypatch, lambda s: s - 0.9)
    assert holds_trip and frames[-1] - TRIP == pytest.approx(2000, abs=2 * FRAMES)


@pytest.mark.parametrize("counter", [0, None])
@pytest.mark.parametrize(
    ("lost_s", "kept"), [((3, 3.5), (22_250, 37_000)), ((3, 99), (21_000, 29_999)), ((1, 9), None)]
)
def test_a_trip_in_a_gap_is_not_claimed(monkeypatch, counter, lost_s, kept):
    frames, holds_trip = record(
        monkeypatch, lambda s: None if lost_s[0] < s < lost_s[1] else s, counter=counter
    )
    assert not holds_trip and TRIP not in frames
    assert (frames[0], frames[-1]) == pytest.approx(kept, abs=2 * FRAMES) if kept else not frames


def held_s(releases):
    """The seconds that a history of 1 s holds after each run, given when each watcher looks."""
    stream, held = history.History(1), []
    for count in range(600):
        for watcher, is_watching in enumerate(releases):
            if is_watching(count):
                stream.release(watcher, stream.frames)
        stream.add(Run(np.zeros(FRAMES), count * FRAMES / 1e4, False, 1e4))
        with stream.recording() as arrivals:
            held.append(len(arrivals) * FRAMES / 1e4)
    return held


def test_the_history_holds_only_what_some_watcher_has_not_seen():
    assert max(held_s([])) == 1
    assert max(held_s([lambda count: True])) == 1.025
    held = held_s([lambda count: True, lambda count: not 100 < count < 180])
    assert (max(held), held[-1]) == (3, 1.025)


def test_a_watcher_that_hangs_cannot_fill_the_memory():
    assert max(held_s([lambda count: count == 0])) == 1 + history.MOST_BURST_S
