"""The disturbance behind a stretch of the stream, with the loop's own action taken out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats, Indices, real_product
from ..config.service import MonitorConfig
from ..errors import FofbError
from ..machine import RingPlane, Selection

LEAST_SEGMENTS = 3
LIVE_SEGMENTS = 7  # four seconds of beam
MOST_SEGMENTS = 32
MOST_BINS = 2000
_HANN_POWER = 0.375  # the mean square of Hann's window
_MAIN_LOBE = 3  # bins: no line further away than this leaks into a bin
_NEAR_A_LINE = 0.1  # of its frequency


class Segments:
    """This class takes frames, and keeps the low bins of each half-overlapping segment's FFT.

    A segment is a second long, unless the monitor's resolution or its cutoff asks for less.
    """

    def __init__(
        self, selection: Selection, rate_hz: float, monitor: MonitorConfig, frames: float = math.inf
    ) -> None:
        """Choose the segments' length.

        `rate_hz` is the frames' rate, which may be decimated. If there will be few `frames`, the
        segments are shortened by up to a half.
        """
        top_hz = min(monitor.cutoff_hz, rate_hz / 2)
        hop = rate_hz / max(monitor.resolution_hz, 1, top_hz / MOST_BINS) / 2
        hop = min(hop, max(hop / 2, frames / (LEAST_SEGMENTS + 1)))
        self.length = 2 * max(int(hop + 1e-6), 8)
        self.selection, self.bin_hz = selection, rate_hz / self.length
        self._bins = min(max(int(top_hz / self.bin_hz + 1e-9), 4) + 2, self.length // 2 + 1)
        self._waiting: list[NDArray[Any]] = []
        self.transforms: list[Complexes] = []
        """The FFT of each segment, as bins x channels. The channels are the selected BPMs in nm,
        and then the selected correctors in µA."""

    def frames_for(self, segments: int) -> int:
        return (segments + 1) * self.length // 2

    @property
    def full(self) -> bool:
        return len(self.transforms) >= MOST_SEGMENTS

    def feed(self, bpms: NDArray[Any], outputs: NDArray[Any]) -> None:
        """Add `bpms` (frames x all BPMs, in nm) and `outputs` (frames x all correctors, in µA)."""
        import scipy.fft  # slow to import

        chosen = self.selection
        self._waiting.append(np.hstack([bpms[:, chosen.bpms], outputs[:, chosen.correctors]]))
        while sum(map(len, self._waiting)) >= self.length and not self.full:
            frames = np.vstack(self._waiting)
            self._waiting = [frames[self.length // 2 :]]
            segment = frames[: self.length]
            # A large offset would cost float32 its small signal.
            moving = (segment - segment[0].astype(float)).astype(np.float32)
            self.transforms.append(scipy.fft.rfft(moving, axis=0)[: self._bins].copy())

    def gap(self) -> None:
        """Drop the unfinished segment, because the next frame does not follow the last."""
        self._waiting = []


@dataclass(frozen=True, eq=False)
class Disturbance:
    """The disturbance is what the selected BPMs would have read with the magnets still.

    Its spectra start at the bin above DC.
    """

    spectra: Complexes
    """The windowed spectra in µm, as bins x BPMs x segments. They are scaled so that the squares
    add up to each BPM's variance."""
    hz: Floats
    """Each bin's centre of power. The bins that a steady line leaks into all have its frequency."""
    bin_hz: float
    recorded_ibm_um: float
    """The value of `IBM:MEAN` for the readings themselves, with the loop's action left in."""

    @classmethod
    def behind(cls, segments: Segments, machine: RingPlane) -> Self:
        """Recover the disturbance d = y + b R h u from the readings y and the outputs u.

        The sign is positive because the magnets get the outputs negated.
        """
        count, selection = len(segments.transforms), segments.selection
        if count < LEAST_SEGMENTS:
            raise FofbError(
                f"it takes at least {(LEAST_SEGMENTS + 1) / 2 / segments.bin_hz:g} s of frames "
                "without a gap to estimate the disturbance"
            )
        readings, outputs = np.split(np.stack(segments.transforms, -1), [len(selection.bpms)], 1)
        if len(still := selection.bpms[~readings.any(axis=(0, 2))]):
            raise FofbError(f"the reading of {machine.name_bpms(still)} never changes")
        hz = np.arange(len(readings)) * segments.bin_hz
        omegas = 2 * np.pi * hz / machine.dynamics.sample_rate_hz
        h = machine.corrector_responses(omegas)[selection.correctors].T.astype(np.complex64)
        b = machine.bpm_responses(omegas)[selection.bpms].T.astype(np.complex64)
        steered = real_product(machine.block(selection), outputs * h[:, :, None])
        orbit = readings + b[:, :, None] * steered

        # Hann's window, applied to the transforms, also hides the ends that the lags wrap round.
        scale = np.float32(1e-3 * np.sqrt(2 / (_HANN_POWER * count)) / segments.length)
        spectra, slopes = (scale * each for each in _windowed(orbit))
        power = np.maximum(_power(spectra).sum(axis=1), 1e-30)
        offsets = np.einsum("kbs,kbs->k", spectra.conj(), slopes).real / power
        centres = np.maximum(
            hz[1:-1] + segments.bin_hz * offsets.clip(-_MAIN_LOBE, _MAIN_LOBE), segments.bin_hz / 4
        )
        recorded = mean_ibm(_power(scale * _windowed(readings)[0]))
        return cls(spectra, centres.astype(float), segments.bin_hz, recorded)

    @cached_property
    def power(self) -> Floats:
        """Return the power in each bin, as the mean over the BPMs, in µm²."""
        return np.asarray(_power(self.spectra).mean(axis=1), float)

    def power_along(self, directions: Floats) -> Floats:
        """Return the power along each of these orthonormal columns, as bins x columns in µm²."""
        return np.asarray(_power(real_product(directions.T, self.spectra)), float)

    def bands(self, share: float, near_hz: Floats | None = None) -> tuple[Indices, Floats]:
        """Merge the bins into bands that are `share` of their frequency wide.

        Returns each band's first bin, and its centre of power in Hz.

        The bins that are within a tenth of any of `near_hz` are not merged.
        """
        number = np.arange(1, len(self.hz) + 1)
        starts = np.diff(np.floor(np.log(number) / share), prepend=-1) > 0
        if near_hz is not None:
            starts |= (np.abs(number[:, None] * self.bin_hz / near_hz - 1) < _NEAR_A_LINE).any(
                axis=1
            )
        first, weights = np.flatnonzero(starts), self.power + 1e-30
        return first, np.add.reduceat(weights * self.hz, first) / np.add.reduceat(weights, first)


def mean_ibm(power: Floats) -> float:
    """Return `IBM:MEAN`, the mean of the BPMs' RMS motions, from the power in bins x BPMs."""
    return float(np.sqrt(power.sum(axis=0, dtype=float)).mean())


def _windowed(transforms: Complexes) -> tuple[Complexes, Complexes]:
    """Return the transforms under Hann's window and under its derivative.

    The signal's mean and the two end bins are left out.

    For a sinusoid, the second over the first is its distance from the bin, in bins. That is
    frequency reassignment (Auger and Flandrin, 1995).
    """
    below, here, above = transforms[:-2].copy(), transforms[1:-1], transforms[2:]
    below[0] = 0
    return 0.5 * here - 0.25 * (below + above), 0.25 * (below - above)


def _power(spectra: Complexes) -> Floats:
    return np.asarray((spectra.real**2 + spectra.imag**2).sum(axis=-1))
