"""What moves the beam: the paper's d = R du + dy, and the BPMs' own noise."""

from dataclasses import dataclass

import numpy as np
import scipy.signal

from ..arrays import Floats
from ..config.emulator import EmulatorConfig


@dataclass(frozen=True)
class Resonance:
    """White noise through a second-order low-pass filter."""

    hz: float
    q: float
    um: float
    """RMS over time and BPMs."""
    kicks: bool = True
    """It acts through R, and so mostly in the low-order modes; or else straight on the BPMs."""


RESONANCES = (
    Resonance(0.2, 3, 0.40),  # microseism
    Resonance(1, 6, 0.45),
    Resonance(8, 0.6, 0.35),  # broad ground motion
    Resonance(20, 12, 0.65),  # girders
    Resonance(120, 30, 0.15),
    Resonance(3, 0.6, 0.06, kicks=False),  # dy
)
SHAPES = 8  # independent patterns round the ring for each resonance


class Disturbance:
    """A stationary random orbit, at full strength from its first sample."""

    def __init__(
        self, response: Floats, settings: EmulatorConfig, rate_hz: float, rng: np.random.Generator
    ) -> None:
        bpms, correctors = response.shape
        self._rng, self._noise_rng = rng.spawn(2)
        self._noise_nm = 1e3 * settings.bpm_noise_um
        static = response @ rng.standard_normal(correctors)
        self._offset_nm = (1e3 * settings.offset_um * static / np.abs(static).max()).astype("f4")

        self._filters: list[tuple[Floats, Floats]] = []
        self._states: list[Floats] = []
        patterns = [np.zeros((0, bpms))]
        for resonance in RESONANCES:
            if resonance.hz >= rate_hz / 4 or not settings.vibration:
                continue
            sources = rng.standard_normal((SHAPES, correctors if resonance.kicks else bpms))
            shapes = sources @ response.T if resonance.kicks else sources
            rms_nm = 1e3 * settings.vibration * resonance.um
            patterns.append(shapes * rms_nm / np.sqrt((shapes**2).sum(axis=0).mean()))
            b, a, neighbours = _unit_filter(resonance, rate_hz)
            # Two successive outputs from the stationary distribution give the filter's state.
            older, fresh = rng.standard_normal((2, SHAPES))
            newer = neighbours * older + np.sqrt(1 - neighbours**2) * fresh
            self._filters.append((b, a))
            self._states.append(np.stack([-a[1] * newer - a[2] * older, -a[2] * newer], axis=1))
        self._patterns = np.vstack(patterns).astype(np.float32)

    def __call__(self, samples: int) -> Floats:
        """The next samples x BPMs, in nm."""
        drive = self._rng.standard_normal((len(self._filters), SHAPES, samples))
        for i, (b, a) in enumerate(self._filters):
            drive[i], self._states[i] = scipy.signal.lfilter(b, a, drive[i], zi=self._states[i])
        orbit: Floats = drive.reshape(-1, samples).T.astype(np.float32) @ self._patterns
        orbit += self._offset_nm
        if self._noise_nm:
            orbit += self._noise_nm * self._noise_rng.standard_normal(orbit.shape, np.float32)
        return orbit


def _unit_filter(resonance: Resonance, rate_hz: float) -> tuple[Floats, Floats, float]:
    """b and a for an output of unit variance, and the correlation of successive outputs."""
    omega, damping = 2 * np.pi * resonance.hz / rate_hz, 1 / (2 * resonance.q)
    radius = np.exp(-damping * omega)
    a1, a2 = -2 * radius * np.cos(omega * np.sqrt(1 - damping**2)), radius**2
    variance = (1 + a2) / ((1 - a2) * (1 + a2 + a1) * (1 + a2 - a1))
    return np.array([variance**-0.5]), np.array([1, a1, a2]), float(-a1 / (1 + a2))
