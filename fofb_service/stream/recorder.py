"""Hands one plane's frames, whole and in order, to whatever wants a stretch of them."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np

from ..arrays import Int32s
from ..config import PLANES, Config, Plane
from ..counters import wrapped
from ..errors import FofbError
from .client import StreamClient
from .ids import StreamIds

SILENCE_S = 4.0
MAX_BACKLOG_BYTES = 256 * 2**20
_CHECK_S = 0.05

T = TypeVar("T")
Sink = Callable[[Int32s], None]
"""A function that takes consecutive frames, as frames x channels, and may keep them. The channels
are every BPM in nm, and then every corrector in µA."""


class Recorder:
    """A recorder reads one plane's frames on its own connection, during a `with` block.

    Its calls block.

    It keeps nothing but a bounded backlog, and numbers the frames from 0. A gap of any kind is an
    error. `check` is called many times a second while it records, and may raise to give up. `clock`
    reads another count of the same samples, modulo 2^32, which `frame_at` then converts.
    """

    def __init__(
        self,
        config: Config,
        plane: Plane,
        shape: tuple[int, int],
        *,
        decimated: bool = False,
        check: Callable[[], object] = lambda: None,
        clock: Callable[[], int] | None = None,
    ) -> None:
        stream = config.stream
        ids = StreamIds.of([shape], stream.corrector_first_id)
        if not ids.correctors:
            raise FofbError(
                "the stream carries no corrector values: stream.corrector_first_id is not set"
            )
        decimation = stream.decimation if decimated else 1
        self.rate_hz = config.sample_rate_hz / decimation
        """The frame rate, which is the archiver's real one once a frame has been recorded."""
        self._client = StreamClient(
            stream.host, stream.port, ids.all, config.sample_rate_hz, decimation
        )
        self._word, self._check, self._clock = PLANES.index(plane), check, clock
        self._most_frames = MAX_BACKLOG_BYTES // (4 * sum(shape))
        self._backlog: queue.SimpleQueue[Int32s | FofbError] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._read, name="recorder", daemon=True)
        self._rest: Int32s | None = None
        self._clock_at_0: int | None = None
        self._abandoned = False
        self.position = 0
        """The number of the next frame. Any thread may read it."""

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._client.stop()
        self._thread.join(timeout=0.5)  # it may still be connecting, and then ends by itself

    def record(self, count: int, sink: Sink) -> None:
        """Give `sink` the next `count` frames, in pieces."""
        stop = self.position + count
        while self.position < stop:
            frames = self._next() if self._rest is None else self._rest
            now, later = frames[: stop - self.position], frames[stop - self.position :]
            self._rest = later if len(later) else None
            self.position += len(now)
            sink(now)

    def skip_to(self, frame: int) -> None:
        self.record(frame - self.position, lambda _: None)

    async def run(self, work: Callable[[Self], T]) -> T:
        """Do `work` inside the `with` block, in a thread of its own. Cancelling ends it.

        The event loop's shared threads are few, and opening the loop needs one of them.
        """

        def connected() -> T:
            with self:
                return work(self)

        thread = ThreadPoolExecutor(1, "recording")
        try:
            return await asyncio.get_running_loop().run_in_executor(thread, connected)
        finally:
            self._abandoned = True
            thread.shutdown(wait=False)

    def frame_at(self, count: int) -> int:
        """Return the frame at which `clock` shows `count`.

        It is early by the stream's least latency.
        """
        if self._clock_at_0 is None:
            raise FofbError("no frame has been timed yet")
        return self.position + wrapped(count - self._clock_at_0 - self.position, signed=True)

    def _next(self) -> Int32s:
        deadline = time.monotonic() + SILENCE_S
        while True:
            if self._abandoned:
                raise FofbError("the recording was cancelled")
            self._check()
            with suppress(queue.Empty):
                if isinstance(item := self._backlog.get(timeout=_CHECK_S), FofbError):
                    raise item
                return item
            if time.monotonic() > deadline:
                raise FofbError(self._client.fault or "the stream has stopped")

    def _read(self) -> None:
        arrived = 0
        try:
            for run in self._client.runs():
                if run.after_gap and arrived:
                    raise FofbError("the stream has a gap: frames were lost or repeated")
                arrived, self.rate_hz = arrived + len(run.frames), run.rate_hz
                if arrived - self.position > self._most_frames + len(run.frames):
                    raise FofbError("this host cannot keep up with the stream")
                if self._clock:
                    at_0 = self._clock() - arrived
                    if (
                        self._clock_at_0 is None
                        or wrapped(at_0 - self._clock_at_0, signed=True) < 0
                    ):
                        self._clock_at_0 = at_0
                self._backlog.put(np.ascontiguousarray(run.frames[:, 1:, self._word]))
        except FofbError as error:
            self._backlog.put(error)
