"""The live monitor: a thread that reads the stream and keeps each plane's spectra."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping

import numpy as np

from ..arrays import Floats, Indices, Int32s
from ..config import PLANES, Config, Plane, format_numbers
from ..errors import FofbError
from ..stream import StreamClient, StreamIds
from ..stream.client import Run
from .snapshot import Channels, PlaneSpectra, Snapshot
from .welch import Welch, segment_length

log = logging.getLogger(__name__)

MAX_BYTES = 8 * 2**30
SILENCE_S = 2.0
LONG_GAP_S = 2.0  # after a longer gap, what went before is no longer worth averaging
DRAIN_S = 2.0  # the most of the stream that a restart passes over as backlog


class PlaneMonitor:
    """Only the monitor's thread calls `feed`. The rest is for any thread."""

    def __init__(
        self, plane: Plane, config: Config, shape: tuple[int, int], ids: StreamIds, wanted: Indices
    ) -> None:
        settings, self.plane, self._shape = config.monitor, plane, shape
        self._step = config.stream.decimation
        self._rate_hz = rate_hz = config.sample_rate_hz / self._step
        first_id = ids.correctors.start
        is_bpm = (wanted >= 1) & (wanted <= shape[0])
        is_corrector = np.isin(wanted, ids.correctors[: shape[1]])
        self.bpms, self.correctors = wanted[is_bpm] - 1, wanted[is_corrector] - first_id
        self.columns = 2 * np.flatnonzero(is_bpm | is_corrector) + PLANES.index(plane)
        """Of a flattened frame."""
        if not len(self.bpms):
            raise FofbError(f"monitor.bpms selects no BPM of plane {plane}")

        length = segment_length(rate_hz, settings.resolution_hz)
        self._bin_hz, hop_s = rate_hz / length, (length - length // 2) / rate_hz
        top_hz = min(settings.max_hz or math.inf, rate_hz / 2)
        bins = int(top_hz / self._bin_hz + 1e-6) + 1
        per_bucket = max(1, round(min(settings.update_s, settings.average_s) / hop_s))
        buckets = max(1, round(settings.average_s / (per_bucket * hop_s)))
        if (size := 4 * len(self.columns) * (length + bins * (buckets + 2))) > MAX_BYTES:
            raise FofbError(
                f"the spectra would take {size / 2**30:.0f} GiB for each plane: raise "
                "monitor.resolution_hz or monitor.update_s, or lower monitor.max_hz"
            )
        self._welch, self._mode_welch = (
            Welch(channels, rate_hz, length, bins=bins, per_bucket=per_bucket, buckets=buckets)
            for channels in (len(self.columns), 1)
        )
        self.frequency = self._welch.frequency
        self.patience = (2.0 + hop_s * (2 * per_bucket + 1)) * rate_hz
        """The most frames that a sound stream brings between snapshots, even across a restart."""
        self.frames = 0
        self._heard = -math.inf
        cutoff_hz = min(settings.cutoff_hz, top_hz)
        self._edges_hz = (0.0, *(min(hz, cutoff_hz) for hz in settings.bands_hz), cutoff_hz)

        self.snapshot: Snapshot | None = None
        self.mode: Floats | None = None
        """The pattern, over every BPM, onto which the orbit is projected."""
        self.epoch = self._epoch = self._skipped = 0
        self._mode: Floats | None = None
        self._end_time = 0.0
        self._totals: list[tuple[int, Floats, Int32s, Int32s]] = []

    @property
    def flowing(self) -> bool:
        return time.monotonic() - self._heard < SILENCE_S

    @property
    def fresh(self) -> bool:
        """Age is counted in frames, so that an emulator below real time still has live spectra."""
        snapshot = self.snapshot
        return self.flowing and snapshot is not None and self.frames < snapshot.at + self.patience

    def restart(self) -> None:
        """Start the average afresh, with frames that have not yet arrived."""
        self.epoch += 1

    def feed(self, run: Run, drained: bool) -> None:
        self.frames, self._heard = self.frames + len(run.frames), time.monotonic()
        start_time = run.end_time - len(run.frames) / self._rate_hz
        if run.after_gap and start_time - self._end_time > LONG_GAP_S:
            self.snapshot = None
            self._forget()
        self._end_time = run.end_time
        if self._epoch != (epoch := self.epoch):
            self._skipped += len(run.frames)
            if drained or self._skipped > DRAIN_S * self._rate_hz:
                self._epoch, self._skipped = epoch, 0
                self._forget()
            return
        if self._mode is not (mode := self.mode):
            self._mode = mode
            self._mode_welch.restart()
        if run.after_gap:
            self._welch.gap()
            self._mode_welch.gap()

        samples = run.frames.reshape(len(run.frames), -1).take(self.columns, axis=1)
        while len(samples):
            due = self._welch.until_bucket
            now, samples = samples[:due], samples[due:]
            self._welch.feed(now)
            if mode is not None:
                self._mode_welch.feed(now[:, : len(self.bpms)] @ mode[self.bpms, None])
            self._add_totals(now)
            if len(now) == due:
                last = int(run.frames[-1 - len(samples), 0, 0])
                self._take_snapshot(last, run.end_time - len(samples) / self._rate_hz)

    def _forget(self) -> None:
        self._welch.restart()
        self._mode_welch.restart()
        self._totals.clear()

    def _add_totals(self, samples: Int32s) -> None:
        count, total = len(samples), samples.sum(axis=0, dtype=float)
        lowest, highest = samples.min(axis=0), samples.max(axis=0)
        for before in self._totals:
            count, total = count + before[0], total + before[1]
            lowest, highest = np.minimum(lowest, before[2]), np.maximum(highest, before[3])
        self._totals = [(count, total, lowest, highest)]

    def _take_snapshot(self, last_counter: int, end_time: float) -> None:
        count, total, lowest, highest = self._totals.pop()
        columns = (
            self._welch.density(),
            total / count,
            lowest.astype(float),
            highest.astype(float),
        )
        split = len(self.bpms)
        spectra = PlaneSpectra(
            time=end_time,
            first_frame=(last_counter - (self._welch.span - 1) * self._step) % 2**32,
            frames=self._welch.span,
            bin_hz=self._bin_hz,
            edges_hz=self._edges_hz,
            bpms=Channels(self._shape[0], self.bpms, *(c[:split] for c in columns)),
            correctors=Channels(self._shape[1], self.correctors, *(c[split:] for c in columns)),
        )
        has_mode = self._mode_welch.segments > 0
        mode_asd = np.sqrt(self._mode_welch.density()[0]) / 1e3 if has_mode else None
        self.snapshot = Snapshot(spectra, self._mode, mode_asd, self._epoch, self.frames)


class Monitor:
    """Never calls back: others read `planes`, `client` and `recent` when they choose."""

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
        self.rate_hz = config.sample_rate_hz / stream.decimation
        self.client = StreamClient(
            stream.host, stream.port, tuple(wanted), config.sample_rate_hz, stream.decimation
        )
        self.planes = {
            plane: PlaneMonitor(plane, config, shape, ids, np.array(wanted))
            for plane, shape in shapes.items()
        }
        self.frequency = next(iter(self.planes.values())).frequency
        self._history_frames = history_s * self.rate_hz
        self._history: deque[Run] = deque()
        self._history_lock = threading.Lock()
        self._thread = threading.Thread(target=self._work, name="monitor", daemon=True)
        self._failure: str | None = None

    @property
    def fault(self) -> str | None:
        """Why no spectra are coming, or None."""
        return self._failure or self.client.fault

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.client.stop()
        self._thread.join(timeout=5)

    def recent(self) -> list[Run]:
        """The last `history_s` of the stream, oldest first."""
        with self._history_lock:
            return list(self._history)

    def _work(self) -> None:
        held = 0
        try:
            for run in self.client.runs():
                with self._history_lock:
                    self._history.append(run)
                    held += len(run.frames)
                    while self._history and held - len(self._history[0].frames) >= (
                        self._history_frames
                    ):
                        held -= len(self._history.popleft().frames)
                for plane in self.planes.values():
                    plane.feed(run, self.client.drained)
        except Exception as error:
            log.exception("the monitor stopped")
            self._failure = f"the monitor stopped ({error!r}): restart the IOC"
