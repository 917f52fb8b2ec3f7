"""The last few seconds of the stream, and recordings that go on from them."""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..stream import Run

STALL_S = 0.25  # a longer silence may be followed by a burst, with a trip in it
SETTLE_S = 1.0  # time enough, after a stall, for a trip to be noticed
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
    """The monitor's thread calls `add`. The rest is for any thread."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._arrivals: deque[Arrival] = deque()
        self._held = 0  # frames
        self._last: Arrival | None = None
        self._settled_at = -math.inf
        self._recordings: dict[object, list[Arrival]] = {}
        self._lock = threading.Lock()

    def add(self, run: Run) -> Arrival:
        now = sampled = time.monotonic()
        if last := self._last:
            # The two clocks need not agree, so the run that was delayed least ties them together.
            if (elapsed := run.end_time - last.run.end_time) >= 0:
                sampled = min(now, last.sampled + elapsed * (1 + DRIFT))
            if now - last.arrived > STALL_S:
                self._settled_at = now + SETTLE_S
        self._last = arrival = Arrival(run, now, sampled)
        bursting = self._seconds and now < self._settled_at
        wanted = (self._seconds + MOST_BURST_S * bool(bursting)) * run.rate_hz
        with self._lock:
            for recording in self._recordings.values():
                recording.append(arrival)
            self._arrivals.append(arrival)
            self._held += len(run.frames)
            while self._arrivals and self._held - len(self._arrivals[0].run.frames) >= wanted:
                self._held -= len(self._arrivals.popleft().run.frames)
        return arrival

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
