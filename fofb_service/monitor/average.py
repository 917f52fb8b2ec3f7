"""Keeps one plane's sliding average of the stream, and takes snapshots of it."""

import math
import time

import numpy as np

from ..arrays import Floats, Indices
from ..config import PLANES, Config, Plane
from ..counters import wrapped
from ..errors import FofbError
from ..stream import Run, StreamIds
from .beamlines import SourcePoints
from .restarts import Restarts
from .snapshot import Channels, PlaneSpectra, Snapshot
from .welch import Welch, bins_up_to, integrated_motion, live_segment_length

MAX_BYTES = 8 * 2**30
SILENCE_S = 2.0
LONG_GAP_S = 2.0  # after a longer gap, what went before is no longer worth averaging


class PlaneMonitor:
    """This class keeps one plane's sliding average of the spectra.

    Only the monitor's thread calls `feed`, and the rest is for any thread.

    Every length is fixed from the configured rate, as the PVs are sized before the archiver
    answers. The stream's own rate then sets only the width of a bin and the density's scale.
    """

    def __init__(
        self, plane: Plane, config: Config, shape: tuple[int, int], ids: StreamIds, wanted: Indices
    ) -> None:
        settings, self.plane, self._shape = config.monitor, plane, shape
        self._step = config.stream.decimation
        self.rate_hz = rate_hz = config.sample_rate_hz / self._step
        first_id = ids.correctors.start
        is_bpm = (wanted >= 1) & (wanted <= shape[0])
        is_corrector = np.isin(wanted, ids.correctors[: shape[1]])
        self.bpms, self.correctors = wanted[is_bpm] - 1, wanted[is_corrector] - first_id
        self.columns = 2 * np.flatnonzero(is_bpm | is_corrector) + PLANES.index(plane)
        """The columns of a flattened frame that hold this plane's monitored BPMs and correctors."""
        if not len(self.bpms):
            raise FofbError(f"monitor.bpms selects no BPM of plane {plane}")

        self._length = length = live_segment_length(rate_hz, settings.resolution_hz)
        bin_hz, hop_s = rate_hz / length, (length - length // 2) / rate_hz
        top_hz = min(settings.max_hz or math.inf, rate_hz / 2)
        bins = bins_up_to(top_hz, bin_hz)
        per_bucket = max(1, round(min(settings.update_s, settings.average_s) / hop_s))
        buckets = max(1, round(settings.average_s / (per_bucket * hop_s)))
        self._sources = SourcePoints(config.beamlines, plane, shape[0], self.bpms)
        mixes = 1 + len(self._sources.weights)  # the mode's first
        channels = len(self.columns) + mixes
        if (size := 4 * channels * (length + bins * (buckets + 2))) > MAX_BYTES:
            raise FofbError(
                f"the spectra would take {size / 2**30:.0f} GiB for each plane: raise "
                "monitor.resolution_hz or monitor.update_s, or lower monitor.max_hz"
            )
        self._welch = Welch(
            self.columns,
            rate_hz,
            length,
            mixes=mixes,
            bins=bins,
            per_bucket=per_bucket,
            buckets=buckets,
        )
        for mix, weights in enumerate(self._sources.weights, 1):
            self._welch.set_mix(mix, weights)
        self.patience = (2.0 + hop_s * (2 * per_bucket + 1)) * rate_hz
        """The most frames that a sound stream brings between snapshots, even across restarts."""
        self._latest_fresh_start = self.patience - self._welch.until_bucket - 0.5 * rate_hz
        self.frames = self._snapshot_at = 0
        self._heard = -math.inf
        cutoff_hz = settings.cutoff_hz
        self._edges_hz = (0.0, *(min(hz, cutoff_hz) for hz in settings.bands_hz), cutoff_hz)

        self.snapshot: Snapshot | None = None
        self.mode: Floats | None = None
        """The pattern, over every BPM, onto which the orbit is projected."""
        self._restarts = Restarts()
        self._updates_since_zeros = np.full(len(self.bpms), np.inf)
        self._mode: Floats | None = None
        self._end_time = 0.0
        self.sums: tuple[int, Floats] = 0, np.zeros(len(self.columns))
        """The number of frames so far, and the sum of each of `columns` over them, in nm or µA."""
        self._start_tally()

    @property
    def frequency(self) -> Floats:
        return self._welch.frequency

    @property
    def epoch(self) -> int:
        """Return how many restarts have been asked for."""
        return self._restarts.asked

    @property
    def flowing(self) -> bool:
        return time.monotonic() - self._heard < SILENCE_S

    @property
    def fresh(self) -> bool:
        """Return whether the stream is flowing and the last snapshot is recent.

        Age is counted in frames, so that an emulator below real time still has live spectra.
        """
        young = self.frames < self._snapshot_at + self.patience
        return self.flowing and self.snapshot is not None and young

    def restart(self) -> None:
        """Start the average afresh, with frames that have not yet been sampled.

        Restarts may come too often for any average to be finished between them. Then the updates
        go on from the newest segments alone, and each that spans a restart is marked `mixed`.
        """
        self._restarts.ask()

    def feed(self, run: Run, read_until: float = math.inf) -> None:
        """Add a run of frames to the average, and take each snapshot that falls due.

        While more frames are waiting, `read_until` is the time at which the run ended, by
        `time.monotonic`.
        """
        self.frames, self._heard = self.frames + len(run.frames), time.monotonic()
        if run.rate_hz != self.rate_hz:
            self._welch.set_rate(run.rate_hz)
            self.rate_hz = run.rate_hz
        start_time = run.end_time - len(run.frames) / self.rate_hz
        if run.after_gap and start_time - self._end_time > LONG_GAP_S:
            self.snapshot, self._snapshot_at = None, self.frames
            self._forget()
        self._end_time = run.end_time
        if self._restarts.take(self.frames, read_until) and self._can_start_afresh():
            self._forget()
            return
        if self._mode is not (mode := self.mode):
            self._mode = mode
            self._welch.set_mix(0, np.zeros(0) if mode is None else mode[self.bpms])
        if run.after_gap:
            self._welch.gap()

        frames, tiles = run.frames.reshape(len(run.frames), -1), self._welch.tiles
        while len(frames):
            due = self._welch.until_bucket
            now, frames = frames[:due], frames[due:]
            self._welch.feed(now)
            self.sums = self._sums_before[0] + tiles.count, self._sums_before[1] + tiles.total
            if len(now) == due:
                self._take_snapshot(run, len(frames))

    def _can_start_afresh(self) -> bool:
        """Return whether the spectra can wait for a new average without going stale."""
        if self.snapshot and self.snapshot.mixed:
            return False
        return self.frames - self._snapshot_at <= self._latest_fresh_start

    def _forget(self) -> None:
        self._welch.restart()
        self._start_tally()

    def _start_tally(self) -> None:
        """Restart the sums and the extremes, which cover the frames until the next update."""
        self._welch.tiles.start_tally()
        self._sums_before = self.sums

    def _take_snapshot(self, run: Run, to_come: int) -> None:
        """Take a snapshot at the frame of `run` that has `to_come` more frames after it."""
        position = self.frames - to_come
        since_restart = position - self._restarts.latest
        self._welch.shorten(since_restart)
        span, split = self._welch.span, len(self.bpms)
        first_frame = None
        if run.counter is not None:
            first_frame = wrapped(run.counter + (len(run.frames) - to_come - span) * self._step)

        tiles = self._welch.tiles
        density, mixes = np.split(self._welch.density(), [len(self.columns)])
        columns = density, tiles.total / tiles.count, tiles.lowest.copy(), tiles.highest.copy()
        self._start_tally()
        bpms = Channels(self._shape[0], self.bpms, *(c[:split] for c in columns))
        spectra = PlaneSpectra(
            time=run.end_time - to_come / self.rate_hz,
            first_frame=first_frame,
            frames=span,
            bin_hz=self.rate_hz / self._length,
            edges_hz=self._edges_hz,
            bpms=bpms,
            correctors=Channels(self._shape[1], self.correctors, *(c[split:] for c in columns)),
            silent_bpms=self._find_silent(bpms),
            beamlines=self._source_motion(mixes[1:]),
        )
        mode_is_known = self._mode is not None and self._welch.mix_segments[0]
        mode_asd = np.sqrt(mixes[0]) / 1e3 if mode_is_known else None
        epoch = self._restarts.epoch_at(position - span)
        self.snapshot = Snapshot(spectra, self._mode, mode_asd, epoch, span > since_restart)
        self._snapshot_at = self.frames

    def _source_motion(self, density: Floats) -> dict[str, tuple[float, float]]:
        bin_hz = self.rate_hz / self._length
        density = density[:, : bins_up_to(self._edges_hz[-1], bin_hz)]
        return self._sources.by_name(integrated_motion(density, bin_hz)[:, -1])

    def _find_silent(self, bpms: Channels) -> Indices:
        self._updates_since_zeros += 1
        if bpms.moving or bpms.zeros.all():
            self._updates_since_zeros[bpms.zeros] = 0
        return self.bpms[self._updates_since_zeros < self._welch.buckets]
