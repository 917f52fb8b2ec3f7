"""Defines one update of the live spectra, and the figures that are drawn from it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Int32s
from .welch import bins_up_to, integrated_motion

STILL = 20  # nm or µA. Where nothing moves by more there is no noise, and a reading may truly be 0


@dataclass(frozen=True, eq=False)
class Channels:
    """The monitored devices of one kind. A device that is not monitored reads as zero."""

    count: int
    """The number of devices of this kind in the whole ring."""
    devices: Indices
    """The zero-based device of each row of the arrays below, in rising order."""
    density: Floats
    """The power spectral density, as devices x bins, in nm²/Hz or µA²/Hz."""
    mean: Floats
    """Each device's mean since the last update, in nm or µA. `lowest` and `highest` are its
    extremes over the same time."""
    lowest: Floats
    highest: Floats
    _means: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)
    """A cache of mean densities, by the rows that they average. Several PVs ask for each, and it
    takes a pass over megabytes."""

    @cached_property
    def zeros(self) -> NDArray[np.bool_]:
        """Return which devices gave only zeros since the last update, as an unfed id does."""
        return np.asarray((self.lowest == 0) & (self.highest == 0))

    @property
    def moving(self) -> bool:
        return bool((self.highest - self.lowest > STILL).any())

    def over_ring(self, values: Floats) -> Floats:
        whole = np.zeros(self.count)
        whole[self.devices] = values
        return whole

    def rows(self, devices: Indices | list[int]) -> Indices:
        wanted = np.zeros(self.count, bool)
        wanted[devices] = True
        return np.flatnonzero(wanted[self.devices])

    def mean_density(self, devices: Indices | list[int]) -> Floats:
        rows = self.rows(devices)
        if not len(rows):
            return np.zeros(self.density.shape[1])
        if (key := rows.tobytes()) not in self._means:
            span = self.density[rows[0] : rows[-1] + 1]  # a view: picking the rows would copy them
            weights = np.zeros(len(span), span.dtype)
            weights[rows - rows[0]] = 1 / len(rows)
            self._means[key] = weights @ span
        return np.array(self._means[key], float)

    def headroom(self, setpoints_ua: Floats, trip_ua: Int32s, clip_ua: Int32s) -> Floats:
        """Return each corrector's least distance in A from its clip or trip since the last update.

        The setpoints, trip levels and clips are of every corrector of the ring.
        """
        outputs = np.array([self.lowest, self.highest])
        to_trip = trip_ua[self.devices] - np.abs(setpoints_ua[self.devices] - outputs)
        to_clip = clip_ua[self.devices] - np.abs(outputs)
        return np.asarray(np.minimum(to_trip, to_clip).min(axis=0) / 1e6)


@dataclass(frozen=True, eq=False)
class PlaneSpectra:
    """This class holds one update of a plane's spectra.

    Results are in µm for the beam and in mA for the correctors.
    """

    time: float
    """The Unix time of the newest frame, by the archiver's clock."""
    first_frame: int | None
    """The counter of the average's first frame, if the stream has a counter."""
    frames: int
    """The number of frames that the average spans."""
    bin_hz: float
    edges_hz: tuple[float, ...]
    """The edges of the three bands: 0, the two configured edges, and the cut-off."""
    bpms: Channels
    correctors: Channels
    silent_bpms: Indices
    """The zero-based BPMs that gave only zeros for a whole update of the average."""
    beamlines: dict[str, tuple[float, float]]
    """The RMS position (µm) and angle (µrad) up to the cut-off, where both BPMs are monitored."""

    @property
    def orbit(self) -> Floats:
        return self.bpms.over_ring(self.bpms.mean) / 1e3

    def asd(self, bpm: int) -> Floats:
        return np.sqrt(self.bpms.mean_density([bpm])) / 1e3

    def ibm(self, bpm: int) -> Floats:
        return integrated_motion(self.bpms.mean_density([bpm]), self.bin_hz) / 1e3

    @cached_property
    def band_ibm(self) -> Floats:
        """Return the RMS motion in each band in µm, as 3 x all BPMs.

        A band includes its upper edge.
        """
        stops = [bins_up_to(hz, self.bin_hz) for hz in self.edges_hz]
        power = [
            self.bpms.over_ring(self.bpms.density[:, start:stop].sum(axis=1, dtype=float))
            for start, stop in pairwise(stops)
        ]
        return np.asarray(np.sqrt(np.array(power) * self.bin_hz) / 1e3)

    @cached_property
    def ring_ibm(self) -> Floats:
        """Return the integrated beam motion up to the cut-off, in µm, for every BPM."""
        return np.asarray(np.linalg.norm(self.band_ibm, axis=0))

    def watched(self, bpms: Indices) -> Indices:
        return self.bpms.devices[self.bpms.rows(bpms)]

    def corrector_asd(self, correctors: Indices) -> Floats:
        """Return the RMS, over these correctors, of their ASD."""
        return np.sqrt(self.correctors.mean_density(correctors)) / 1e3

    def corrector_rms(self, correctors: Indices) -> float:
        """Return the RMS of these correctors' currents in mA, without their DC part."""
        density = self.correctors.mean_density(correctors)
        return float(integrated_motion(density, self.bin_hz)[-1]) / 1e3


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A snapshot holds one plane's latest spectra, and those of the chosen mode."""

    spectra: PlaneSpectra
    mode: Floats | None
    """The pattern behind `mode_asd`."""
    mode_asd: Floats | None
    """The chosen mode's ASD in µm/√Hz, or None until it has been watched for a segment."""
    epoch: int
    """The number of restarts that had been asked for when this average began."""
    mixed: bool
    """Whether the average spans a restart, because restarts came too often for an average to fit
    between them."""
