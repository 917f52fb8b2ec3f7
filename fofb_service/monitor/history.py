"""The last few seconds of the stream, and recordings that go on from them."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..stream import Run

MOST_BURST_S = 10.0  # the archiver gives up on a client that stalls for longer
DRIFT = 1e-3  # the most by which the archiver's clock may run slower than ours


@dataclass(frozen=True, eq=False)
class Arrival:
    """A run, with two times by `time.monotonic`."""

    run: Run
    arrived: float
    sampled: float
    """The run's `end_time`, moved to this host's clock. A stall does not delay it."""


class History:
    """The monitor's thread calls `add`. The rest is for any thread.

    After a stall, frames come in a burst, and may hold a trip that nobody has seen yet. So the
    `seconds` that are kept count back from the last `release`, not from the newest frame.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._arrivals: deque[Arrival] = deque()
        self.frames = 0
        """How many have ever been added."""
        self._held = 0  # frames
        self._released: dict[object, int] = {}
        self._last: Arrival | None = None
        self._recordings: dict[object, list[Arrival]] = {}
        self._lock = threading.Lock()

    def add(self, run: Run) -> Arrival:
        now = sampled = time.monotonic()
        # The two clocks need not agree, so the run that was delayed least ties them together.
        if (last := self._last) and (elapsed := run.end_time - last.run.end_time) >= 0:
            sampled = min(now, last.sampled + elapsed * (1 + DRIFT))
        self._last = arrival = Arrival(run, now, sampled)
        with self._lock:
            for recording in self._recordings.values():
                recording.append(arrival)
            self._arrivals.append(arrival)
            self._held += len(run.frames)
            self.frames += len(run.frames)
            unseen = self.frames - min(self._released.values(), default=self.frames)
            wanted = self._seconds * run.rate_hz + min(unseen, MOST_BURST_S * run.rate_hz)
            while self._arrivals and self._held - len(self._arrivals[0].run.frames) >= wanted:
                self._held -= len(self._arrivals.popleft().run.frames)
        return arrival

    def release(self, watcher: object, frames: int) -> None:
        """`watcher` is recording every trip that came within the first `frames` frames."""
        with self._lock:
            self._released[watcher] = frames

    @contextmanager
    def recording(self) -> Iterator[list[Arrival]]:
        """A list that starts as the history, and gains every run until the block is left."""
        key = object()
        with self._lock:
            recording = self._recordings[key] = list(self._arrivals)
        try:
            yield recording
        finally:
            with self._lock:
                del self._recordings[key]
