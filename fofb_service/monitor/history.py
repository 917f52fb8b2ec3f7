"""The last few seconds of the stream, and recordings that go on from them."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..stream import Run
from .arrival import Arrival
from .stops import PlaneColumns, StopFinder

MOST_BURST_S = 10.0  # the archiver gives up on a client that stalls for longer
DRIFT = 1e-3  # the most by which the archiver's clock may run slower than ours


class History:
    """The history holds the latest frames of the stream, for post-mortems.

    The monitor's thread calls `add`, and the rest is for any thread.

    After a stall, frames come in a burst, and may hold a trip that nobody has seen yet. So the
    `seconds` that are kept count back from the last `release`, not from the newest frame.

    A watcher whose link is cut may release nothing for hours. Of the frames that it has not seen,
    the last MOST_BURST_S are kept whole, and of the others only those round the few moments at
    which the feedback of one of `planes` seems to stop.
    """

    def __init__(self, seconds: float, planes: Sequence[PlaneColumns] = ()) -> None:
        self._seconds, self._planes = seconds, planes
        self._stops: StopFinder | None = None
        """The frames that are kept from before `_arrivals`, while some watcher has not seen
        them."""
        self._arrivals: deque[Arrival] = deque()
        self.frames = 0
        """The number of frames that have ever been added."""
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
        self._last = arrival = Arrival(run, now, sampled, self.frames)
        with self._lock:
            for recording in self._recordings.values():
                recording.append(arrival)
            self._arrivals.append(arrival)
            self._held += len(run.frames)
            self.frames += len(run.frames)
            self._trim(run.rate_hz)
        return arrival

    def _trim(self, rate_hz: float) -> None:
        seen = min(self._released.values(), default=self.frames)
        unseen, most_unseen = self.frames - seen, MOST_BURST_S * rate_hz
        if unseen > most_unseen and self._planes:
            self._stops = self._stops or StopFinder(self._seconds, self._planes)
            self._stops.forget_before(seen)
        else:
            self._stops = None
        wanted = self._seconds * rate_hz + min(unseen, most_unseen)
        while self._arrivals and self._held - len(self._arrivals[0].run.frames) >= wanted:
            oldest = self._arrivals.popleft()
            self._held -= len(oldest.run.frames)
            if self._stops:
                self._stops.add(oldest)

    def release(self, watcher: object, frames: int) -> None:
        """Note that `watcher` is recording every trip within the first `frames` frames."""
        with self._lock:
            self._released[watcher] = frames

    @contextmanager
    def recording(self) -> Iterator[list[Arrival]]:
        """Give a list that starts as the history, and gains every run until the block is left.

        The history may omit stretches, which the arrivals' frame numbers show.
        """
        key = object()
        with self._lock:
            older = self._stops.arrivals if self._stops else []
            recording = self._recordings[key] = [*older, *self._arrivals]
        try:
            yield recording
        finally:
            with self._lock:
                del self._recordings[key]
