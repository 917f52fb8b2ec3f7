"""Finds a trip in the stream, however late its frames come, and cuts out the frames round it."""

import asyncio
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..counters import wrapped
from ..stream import Run
from .arrival import Arrival
from .history import History

AFTER_S = 0.2
PATIENCE_S = 12.0  # the archiver gives up on a client that has stalled for 10 s
POLL_S = 0.05
AGREEMENT_S = 2.0  # a frame with the DSP's count is the trip's only if it is this near in time
RATE_ERROR = 0.01
"""The fraction by which the configured sample rate may be wrong. An old trip's time is reckoned
from that rate."""


@dataclass(frozen=True)
class Instant:
    """An instant gives the time of a trip by two clocks."""

    sample: int
    """The DSP's sample counter at the trip, which the stream may or may not share."""
    time: float
    """The time of the trip by `time.monotonic`."""
    exact: bool = True
    """Whether the DSP dated the stop. If it did not, the instant is that of the last poll before
    the stop."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    runs: list[Run]
    """The runs of frames round the trip. The list is empty if the stream had nothing from near
    it."""
    trip_frame: int | None = None
    """The trip's place among the frames of all the runs, if they hold it."""
    counted: bool = False
    """Whether the DSP's counter gave that place, to the sample. Otherwise a clock did."""

    @property
    def holds_trip(self) -> bool:
        return self.trip_frame is not None


async def await_excerpt(history: History, trip: Instant, seconds: float, step: int) -> Excerpt:
    """Wait for and return about `seconds` of the stream, up to AFTER_S after the trip.

    The stream's counter advances by `step` in each frame.
    """
    with history.recording() as arrivals:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            await asyncio.sleep(POLL_S)
            found, is_final = excerpt(list(arrivals), trip, seconds, step, time.monotonic())
            if is_final or time.monotonic() > deadline:
                return found


def excerpt(
    arrivals: list[Arrival], trip: Instant, seconds: float, step: int, now: float
) -> tuple[Excerpt, bool]:
    """Return the best excerpt that these frames give, and whether it is final."""
    if not arrivals:
        return Excerpt([]), False
    runs = [arrival.run for arrival in arrivals]
    lengths = np.array([len(run.frames) / run.rate_hz for run in runs])
    played = np.cumsum(lengths)
    # An archiver that stalls stamps its frames late. The frames that follow them bound their times.
    delays = np.array([arrival.sampled for arrival in arrivals]) - played
    ends = played + np.minimum.accumulate(delays[::-1])[::-1]

    # The history may omit frames between its stretches, and an excerpt keeps within one.
    stretches = np.cumsum([0, *(a.end_frame != b.first_frame for a, b in pairwise(arrivals))])

    agreement_s = max(AGREEMENT_S, RATE_ERROR * (now - trip.time))
    counting = (
        index
        for index, run in enumerate(runs)
        if _holds_sample(run, trip.sample, step) and abs(ends[index] - trip.time) < agreement_s
    )
    at = next(counting, None)
    counted = at is not None
    if at is not None:
        holds_trip = True
    elif (at := int(np.searchsorted(ends, trip.time))) < len(runs):
        follows = at > 0 and stretches[at - 1] == stretches[at] and not runs[at].after_gap
        holds_trip = follows or bool(ends[at] - lengths[at] <= trip.time)
    else:
        at, holds_trip = len(runs) - 1, False

    earliest, latest = np.flatnonzero(stretches == stretches[at])[[0, -1]].tolist()
    last = min(int(np.searchsorted(played, played[at] + AFTER_S)), latest)
    first = max(int(np.searchsorted(played, played[last] - seconds, "right")), earliest)
    first = min(first, at)
    kept = list(range(first, last + 1))
    if not holds_trip:
        kept = [index for index in kept if abs(ends[index] - trip.time) < seconds]
    is_final = played[-1] >= played[at] + AFTER_S and now > arrivals[at].arrived + AFTER_S
    frame = None
    if holds_trip:
        run, count = runs[at], len(runs[at].frames)
        if counted and run.counter is not None:
            within = wrapped(trip.sample - run.counter) // step
        else:
            within = min(max(count - round((ends[at] - trip.time) * run.rate_hz), 0), count - 1)
        frame = sum(len(each.frames) for each in runs[first:at]) + within
    return Excerpt([runs[index] for index in kept], frame, counted and trip.exact), bool(is_final)


def _holds_sample(run: Run, sample: int, step: int) -> bool:
    return run.counter is not None and wrapped(sample - run.counter) < len(run.frames) * step
