"""Cuts the stream into runs of consecutive frames, and accounts for the frames between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Int32s
from ..counters import wrapped
from .codec import Block


@dataclass(frozen=True, eq=False)
class Run:
    """A run is a stretch of consecutive frames."""

    frames: Int32s
    """The samples, as frames x ids x 2 (X, then Y). The ids are the client's `ids`, so the first is
    id 0."""
    end_time: float
    """The Unix time just after the last frame, by the archiver's clock."""
    after_gap: bool
    """Whether the first frame does not follow the last of the run before. True of the first run."""
    rate_hz: float
    """The number of frames in a second."""
    counter: int | None = None
    """The counter of the first frame, modulo 2^32, or None where id 0 is not a counter."""
    missed: int = 0
    """The number of frames lost just before this run. It is exact if there is a counter, and is
    otherwise estimated by the clock."""


class Continuity:
    """This class follows the counter of id 0, which steps by `step` modulo 2^32.

    Some sources put no counter there. The archiver disconnects at each gap of its own, so their
    frames are consecutive for as long as a connection lasts.
    """

    def __init__(self, step: int, rate_hz: float) -> None:
        self._step, self.rate_hz = step, rate_hz
        self._last_counter: int | None = None
        self._end_time: float | None = None
        self._reconnected = False
        self.counted = False
        """Whether id 0 has been seen to count on this connection."""
        self.frames = 0
        self.lost = 0
        self.repeats = 0
        """The number of times that the counter stood still or went back."""
        self.gaps = 0
        """The number of breaks in the stream, of any kind."""

    def interrupt(self) -> None:
        """Note that the connection ended, so the source may restart before the next frame."""
        self._reconnected, self.counted = True, False

    def split(self, block: Block) -> Iterator[Run]:
        counters = block.frames[:, 0, 0].view(np.uint32)
        start = (block.time_us or 0) / 1e6
        period = (block.duration_us or 0) / 1e6 / len(counters)
        steps = np.diff(counters).view(np.int32)
        self.counted = self.counted or self._counts(int(counters[0]), steps)
        breaks = (np.flatnonzero(steps != self._step) + 1).tolist() if self.counted else []
        for first, stop in pairwise([0, *breaks, len(counters)]):
            counter = int(counters[first]) if self.counted else None
            missed = self._missed(counter, start + first * period)
            after_gap = missed is not None or self._end_time is None
            self.frames += stop - first
            self.gaps += missed is not None
            self.lost += missed or 0
            self._last_counter = int(counters[stop - 1]) if self.counted else None
            self._end_time = start + stop * period
            frames = block.frames[first:stop]
            yield Run(frames, self._end_time, after_gap, self.rate_hz, counter, missed or 0)

    def _counts(self, first: int, steps: Int32s) -> bool:
        """Return whether id 0 behaves as a counter.

        A counter mostly rises, as a constant or a noisy reading does not. One that is still at its
        last value is taken to be stuck.
        """
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        return bool(rises > 4 * falls) or first == self._last_counter

    def _missed(self, counter: int | None, time: float) -> int | None:
        """Return how many frames were lost before this one, or None if it follows the last."""
        reconnected, self._reconnected = self._reconnected, False
        if self._end_time is None:
            return None
        by_clock = round((time - self._end_time) * self.rate_hz)
        if counter is None or self._last_counter is None:
            return max(by_clock, 0) if reconnected else None
        jump = wrapped(counter - self._last_counter, signed=True)
        if jump == self._step:
            return None
        by_counter = jump // self._step - 1
        if reconnected and (jump <= 0 or abs(by_counter - by_clock) > 10 * self.rate_hz):
            return max(by_clock, 0)  # the counter started again, so only the clock can tell
        self.repeats += jump <= 0
        return max(by_counter, 0)
