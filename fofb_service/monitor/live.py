"""The live monitor: a thread that reads the stream and keeps each plane's spectra."""

import logging
import math
import threading
import time
from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..config import Config, Plane, format_numbers
from ..errors import FofbError
from ..stream import StreamClient, StreamIds
from .average import PlaneMonitor
from .history import History
from .stops import PlaneColumns

log = logging.getLogger(__name__)

RESTART_S = 1.0
"""The pause before the thread reads the stream again, after a fault in its own code."""
RECOVERED_S = 2.0
"""The time for which the thread must run before its fault is cleared, which is past its next
spectra."""


class Monitor:
    """The monitor reads the stream in its own thread, and keeps each plane's spectra.

    It never calls back: others read `planes`, `client` and `history` when they choose.
    """

    def __init__(
        self, config: Config, shapes: Mapping[Plane, tuple[int, int]], history_s: float = 0.0
    ) -> None:
        stream = config.stream
        ids = StreamIds.of(shapes.values(), stream.corrector_first_id)
        wanted = [0]
        for key, numbers, carried in [
            ("bpms", config.monitor.bpms, ids.bpms),
            ("correctors", config.monitor.correctors, ids.correctors),
        ]:
            if beyond := [n for n in numbers or () if n > len(carried)]:
                raise FofbError(
                    f"monitor.{key} names {format_numbers(beyond)}, but the stream carries "
                    f"{len(carried)}"
                )
            wanted += carried if numbers is None else sorted(carried[n - 1] for n in numbers)
        self.client = StreamClient(
            stream.host, stream.port, wanted, config.sample_rate_hz, stream.decimation
        )
        self.planes = {
            plane: PlaneMonitor(plane, config, shape, ids, np.array(wanted))
            for plane, shape in shapes.items()
        }
        self.history = History(history_s, [_columns(plane) for plane in self.planes.values()])
        self._thread = threading.Thread(target=self._work, name="monitor", daemon=True)
        self._failure: str | None = None
        self._stopping = threading.Event()

    @property
    def rate_hz(self) -> float:
        """Return the frame rate: the archiver's, or the configured one until frames have come."""
        return next(iter(self.planes.values())).rate_hz

    @property
    def frequency(self) -> Floats:
        """Return the spectra's axis. It follows `rate_hz`, and its length never changes."""
        return next(iter(self.planes.values())).frequency

    @property
    def fault(self) -> str | None:
        """Return why no spectra are coming, or None."""
        return self._failure or self.client.fault

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self.client.stop()
        self._thread.join(timeout=5)

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._read_stream()
            except Exception as error:
                failure = f"the monitor stopped, and is starting again: {error!r}"
                if failure != self._failure:
                    log.exception("the monitor stopped")
                self._failure = failure
                self.client.continuity.interrupt()
                for plane in self.planes.values():
                    plane.restart()
                self._stopping.wait(RESTART_S)

    def _read_stream(self) -> None:
        """Feed the stream to the history and to each plane, until the client is stopped."""
        sound_at = time.monotonic() + RECOVERED_S
        for run in self.client.runs():
            arrival = self.history.add(run)
            for plane in self.planes.values():
                plane.feed(run, math.inf if self.client.drained else arrival.sampled)
            if self._failure and arrival.arrived > sound_at:
                self._failure = None


def _columns(plane: PlaneMonitor) -> PlaneColumns:
    return PlaneColumns(*np.split(plane.columns, [len(plane.bpms)]))
