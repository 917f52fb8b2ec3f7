"""Shows one plane's spectra to operators: a chosen BPM and mode, and figures to trend."""

import asyncio
import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Indices
from ..config import PlaneConfig
from ..errors import FofbError
from ..machine import RingPlane, Selection
from ..worker import Worker
from .average import PlaneMonitor
from .beamlines import beam_fraction
from .history import MOST_BURST_S
from .live import Monitor
from .snapshot import PlaneSpectra
from .welch import integrated_motion

FIRST_FRAMES_S = 0.5
"""The time that a newly connected stream has for its first frames to reach the spectra."""


class LogBins:
    """This class merges bins into groups that widen with frequency, and keeps their total power."""

    def __init__(self, frequency: Floats, per_decade: int = 16) -> None:
        count = len(frequency)
        edges = np.geomspace(1, count, 2 + int(per_decade * np.log10(count)))
        self._edges: Indices = np.unique(np.rint(edges).astype(np.intp))
        self._fine, self.frequency = frequency, self._mean(frequency)

    def asd(self, asd: Floats) -> Floats:
        return np.sqrt(self._mean(asd**2))

    def ibm(self, ibm: Floats) -> Floats:
        return np.interp(self._mean(np.arange(len(ibm), dtype=float)), np.arange(len(ibm)), ibm)

    def peak_hz(self, asd: Floats) -> Floats:
        """Return the centroid of the power round each group's highest bin, in Hz.

        If the group holds a line, that is the line's frequency.
        """
        peaks = np.array([low + asd[low:high].argmax() for low, high in pairwise(self._edges)])
        lobes = np.clip(peaks[:, None] + np.arange(-2, 3), 0, len(asd) - 1)  # Hann's main lobe
        power = asd[lobes] ** 2 + np.finfo(float).tiny  # a still beam has none
        return np.asarray(np.average(self._fine[lobes], axis=1, weights=power))

    def _mean(self, values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values, self._edges[:-1], axis=-1) / np.diff(self._edges))


class PlaneView:
    """A view gives one plane's spectra and figures, for the chosen BPM and mode.

    BPMs and modes are numbered from 1 here. Figures are None until there are spectra.
    """

    def __init__(
        self,
        monitor: Monitor,
        source: PlaneMonitor,
        table: PlaneConfig,
        machine: RingPlane,
        loop_is_closed: Callable[[], bool] = lambda: False,
    ) -> None:
        self._monitor, self.source, self.table, self.machine = monitor, source, table, machine
        self.selection = machine.select()[0]
        self._loop_is_closed = loop_is_closed
        self._correctors_are_silent = False
        watched = np.intersect1d(self.selection.bpms, source.bpms)
        self.bpm = int((watched if len(watched) else source.bpms)[0]) + 1
        self.mode = 1
        self.saved: PlaneSpectra | None = None
        """The spectra that an operator has saved for comparison."""
        self._modes = _modes(machine, self.selection)
        self._project()

    @property
    def log_bins(self) -> LogBins:
        return LogBins(self.source.frequency)

    @property
    def fresh(self) -> bool:
        return self.source.fresh and not self._monitor.fault

    @property
    def current(self) -> bool:
        """Return whether the spectra are fresh, and wholly from after the loop's last change."""
        snapshot = self.source.snapshot
        return self.fresh and snapshot is not None and snapshot.epoch == self.source.epoch

    @property
    def spectra(self) -> PlaneSpectra:
        if self.source.snapshot is None:
            raise FofbError("there are no spectra yet")
        return self.source.snapshot.spectra

    async def await_current(self) -> PlaneSpectra:
        """Wait for spectra that are `current`, and return them.

        While the loop keeps changing, spectra from after every change made before this call are
        accepted. Raises if the stream gives none.
        """
        most_frames = MOST_BURST_S * self.source.rate_hz + self.source.patience
        last_frame, epoch = self.source.frames + most_frames, self.source.epoch
        flowing_by = time.monotonic() + FIRST_FRAMES_S
        while not self.current:
            snapshot = self.source.snapshot
            if self.fresh and snapshot and snapshot.mixed and snapshot.epoch >= epoch:
                return snapshot.spectra
            stopped = not self.source.flowing and time.monotonic() > flowing_by
            if self._monitor.fault or stopped or self.source.frames > last_frame:
                raise FofbError(self._monitor.fault or "the stream is giving no spectra")
            await asyncio.sleep(0.05)
        return self.spectra

    async def follow(self, machine: RingPlane, selection: Selection) -> None:
        """Take the controlled devices, and the modes, from the gains that now run."""
        self.machine, self.selection = machine, selection
        modes = await Worker("modes").run(_modes, machine, selection)
        if self.selection is selection:
            self._modes = modes
            self._project()

    async def choose_bpm(self, number: int) -> None:
        if number - 1 not in self.source.bpms:
            raise FofbError(f"this IOC does not monitor BPM {number}")
        self.bpm = number

    async def choose_mode(self, number: int) -> None:
        if not 1 <= number <= self._modes.shape[1]:
            raise FofbError(f"the modes run from 1 to {self._modes.shape[1]}")
        self.mode = number
        self._project()

    async def save(self) -> str:
        self.saved = await self.await_current()
        return "saved the spectra for comparison"

    @property
    def mode_asd(self) -> Floats | None:
        snapshot = self.source.snapshot
        if snapshot is None or snapshot.mode is not self.source.mode or len(self.silent_bpms):
            return None
        return snapshot.mode_asd

    @property
    def silent_bpms(self) -> Indices:
        """Return the controlled BPMs, zero-based, whose ids have given only zeros."""
        silent = self.spectra.silent_bpms
        return np.intersect1d(silent, self.selection.bpms) if len(silent) else silent

    @property
    def correctors_are_silent(self) -> bool:
        """Return whether the correctors give only zeros, with the loop closed on a moving beam."""
        if not (self.fresh and self._loop_is_closed()):
            self._correctors_are_silent = False
        elif self.current:  # older spectra may be of the open loop, so the last verdict stands
            bpms, correctors = self.spectra.bpms, self.spectra.correctors
            zeros = correctors.zeros[correctors.rows(self.selection.correctors)]
            self._correctors_are_silent = bool(len(zeros) and zeros.all() and bpms.moving)
        return self._correctors_are_silent

    @property
    def controlled(self) -> Indices:
        """Return the BPMs that are controlled, monitored and not silent."""
        watched, silent = self.spectra.watched(self.selection.bpms), self.spectra.silent_bpms
        return np.setdiff1d(watched, silent) if len(silent) else watched

    def mean_ibm(self, band: int | None = None) -> float | None:
        ibm = self.spectra.ring_ibm if band is None else self.spectra.band_ibm[band]
        return float(ibm[self.controlled].mean()) if len(self.controlled) else None

    @property
    def worst_bpm(self) -> int | None:
        bpms = self.controlled
        return int(bpms[self.spectra.ring_ibm[bpms].argmax()]) + 1 if len(bpms) else None

    @property
    def worst_ibm(self) -> float | None:
        return None if (bpm := self.worst_bpm) is None else float(self.spectra.ring_ibm[bpm - 1])

    @property
    def beam_fraction(self) -> float | None:
        """Return the largest IBM as a percentage of the beam size, if that is configured."""
        if self.table.beam_size_um is None:
            return None
        bpms, sizes = self.controlled, self.table.beam_size_um
        return beam_fraction(self.spectra.ring_ibm[bpms], bpms, sizes, self.machine.shape[0])

    @property
    def ring_asd(self) -> Floats:
        """Return the ASD in µm/√Hz, as the RMS over the controlled BPMs."""
        if len(self.silent_bpms) and not len(self.controlled):
            raise FofbError("every BPM gives only zeros")
        return np.sqrt(self.spectra.bpms.mean_density(self.controlled)) / 1e3

    @property
    def ring_ibm(self) -> Floats:
        return integrated_motion(self.ring_asd**2, self.spectra.bin_hz)

    def carries(self, correctors: Indices) -> bool:
        """Return whether the stream tells anything of this array. An empty one reads as zero."""
        monitored = bool(len(self.spectra.correctors.rows(correctors)))
        return not len(correctors) or (monitored and not self.correctors_are_silent)

    def _project(self) -> None:
        watched = np.isin(self.selection.bpms, self.source.bpms).all()
        known = watched and self.mode <= self._modes.shape[1]
        if not known:
            self.source.mode = None
            return
        pattern, before = self._modes[:, self.mode - 1].copy(), self.source.mode
        if before is None or not np.array_equal(pattern, before):  # a new one restarts its average
            self.source.mode = pattern


def _modes(machine: RingPlane, selection: Selection) -> Floats:
    """Return the left singular vectors of [Rs Rf], strongest first, as every BPM x modes."""
    vectors = machine.modes(selection)[:, : len(selection.correctors)]
    modes = np.zeros((machine.shape[0], vectors.shape[1]))
    modes[selection.bpms] = vectors
    return modes
