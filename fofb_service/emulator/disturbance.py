"""Makes the disturbance: the paper's d = R du + dy, with lines, events, drift and an RF error."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..config import Plane
from ..config.emulator import EmulatorConfig, Line
from ..errors import FofbError
from ..machine import Filter, RingPlane
from .devices import FilterBank
from .kernel import RunningFilters
from .recording import RecordedMotion
from .truth import random_source


@dataclass(frozen=True)
class Resonance:
    """A resonance is white noise through a second-order low-pass filter."""

    hz: float
    q: float
    um: float
    """The RMS of the motion, over time and the BPMs."""
    kicks: bool = True
    """Whether the motion acts through R, and so mostly in the low-order modes. Otherwise it acts
    straight on the BPMs."""


RESONANCES = (
    Resonance(0.2, 3, 0.40),  # microseism
    Resonance(1, 6, 0.45),
    Resonance(8, 0.6, 0.35),  # broad ground motion
    Resonance(20, 12, 0.65),  # girders
    Resonance(120, 30, 0.15),
    Resonance(3, 0.6, 0.06, kicks=False),  # dy
)
SHAPES = 8  # independent patterns round the ring for each resonance
MAINS_HZ, WANDER_PERIOD_S = 50.0, 23.0
GAP_FIRST_S, GAP_MOVE_S, GAP_PERIOD_S = 3.0, 2.0, 20.0  # in, and out half a period later
SEPTUM_S, SEPTUM_HZ = 3e-3, 5.0
SIGNALS_AT_ONCE = 1024  # with fewer samples, NumPy's calls take longer than its work


class EmulatedDisturbance:
    """The orbit with the magnets off. Its random part is stationary from the first sample.

    Random kicks act through the `model`'s matrix, so that one seed gives the same motion whatever
    the ring's errors. A line is a kick on the `true` ring. A `recording` takes the place of the
    random part.
    """

    def __init__(
        self,
        settings: EmulatorConfig,
        plane: Plane,
        true: RingPlane,
        model: RingPlane,
        recording: RecordedMotion | None = None,
    ) -> None:
        self._recording = recording
        if recording:
            settings = settings.model_copy(update={"vibration": 0.0})
        self._rate_hz = rate_hz = true.dynamics.sample_rate_hz
        response, rng = model.known_response, random_source(settings, plane, "shapes")
        static = response @ rng.standard_normal(model.shape[1])
        static /= np.abs(static).max() or 1
        self._vibration = _Vibration(response, settings, plane, rate_hz, rng)
        live = 1 + np.flatnonzero(true.known_response.any(axis=0))
        events, lines = random_source(settings, plane, "events"), settings.of(plane).lines
        mains, gap, septum = events.choice(live, 3).tolist() if len(live) else (1, 1, 1)
        if settings.mains_um:
            lines = [*lines, Line(hz=MAINS_HZ, um=settings.mains_um, corrector=mains)]
        self._wander = settings.mains_wander_hz / MAINS_HZ
        self._line_hz = np.array([line.hz for line in lines])
        self._line_phases = random_source(settings, plane, "lines").uniform(0, 1, len(lines))
        # In the order of the signals that weight them.
        patterns_um = [
            settings.offset_um * static + _dispersive_um(settings, plane, true),
            settings.drift_um_per_s * static,
            *(
                um * kick_pattern(true, corrector, "emulator") if um else 0 * static
                for um, corrector in [(settings.gap_move_um, gap), (settings.septum_um, septum)]
            ),
            *(line_pattern_um(line, true, f"emulator.{plane}.lines") for line in lines),
            self._vibration.patterns_um,
        ]
        self._patterns_nm = (1e3 * np.vstack(patterns_um)).astype(np.float32)
        self._sample = 0
        self._ahead = np.zeros((0, len(self._patterns_nm)), np.float32)

    def __call__(self, samples: int) -> Floats:
        """Return the disturbance for the next samples, as samples x BPMs in nm."""
        first = self._sample
        self._sample += samples
        if (held := len(self._ahead)) < samples:
            more = self._signals(first + held, max(samples - held, SIGNALS_AT_ONCE))
            self._ahead = np.vstack([self._ahead, more])
        orbit_nm = self._ahead[:samples] @ self._patterns_nm
        self._ahead = self._ahead[samples:]
        if self._recording:
            orbit_nm[:, self._recording.bpms] += self._recording.at(first, samples)
        return orbit_nm

    def _signals(self, first: int, samples: int) -> Floats:
        """Return the weights of the patterns, as samples x patterns.

        Each call goes on from the last.
        """
        seconds = (first + np.arange(samples)) / self._rate_hz
        turning = 2 * np.pi / WANDER_PERIOD_S
        mains_s = seconds + self._wander * np.sin(turning * seconds) / turning
        lines = np.sin(2 * np.pi * (np.outer(mains_s, self._line_hz) + self._line_phases))
        slow = np.column_stack([np.ones(samples), seconds, _gap(seconds), _septum(seconds)])
        return np.hstack([slow, lines, self._vibration(samples)], dtype=np.float32)


def _gap(seconds: Floats) -> Floats:
    """Return the size of a gap move at these times.

    It goes from 0 to 1 and back, in half cosines.
    """
    since = (seconds - GAP_FIRST_S) % GAP_PERIOD_S
    share = np.minimum(since, GAP_PERIOD_S / 2 + GAP_MOVE_S - since) / GAP_MOVE_S
    return np.asarray(np.sin(np.pi / 2 * share.clip(0, 1)) ** 2)


def _septum(seconds: Floats) -> Floats:
    """Return the septum's kick at these times, which is a train of half-sine pulses of height 1."""
    share = seconds % (1 / SEPTUM_HZ) / SEPTUM_S
    return np.asarray(np.sin(np.pi * share) * (share < 1))


class _Vibration:
    """A signal of unit variance for each row of `patterns_um`."""

    def __init__(
        self,
        response: Floats,
        settings: EmulatorConfig,
        plane: Plane,
        rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        bpms, correctors = response.shape
        resonances = [r for r in RESONANCES if r.hz < rate_hz / 4 and settings.vibration]
        patterns = np.empty((len(resonances), SHAPES, bpms))
        filters, states = [], np.empty((2, len(resonances), SHAPES))
        for i, resonance in enumerate(resonances):
            sources = rng.standard_normal((SHAPES, correctors if resonance.kicks else bpms))
            shapes = sources @ response.T if resonance.kicks else sources
            rms = np.sqrt((shapes**2).sum(axis=0).mean())
            patterns[i] = shapes * settings.vibration * resonance.um / (rms or 1)
            b, a, neighbours = _unit_filter(resonance, rate_hz)
            filters += [Filter(b, a)] * SHAPES
            # Two successive outputs from the stationary distribution give the filter's state.
            older, fresh = rng.standard_normal((2, SHAPES))
            newer = neighbours * older + np.sqrt(1 - neighbours**2) * fresh
            states[:, i] = -a[1] * newer - a[2] * older, -a[2] * newer
        self.patterns_um = patterns.reshape(-1, bpms)
        self._rng = random_source(settings, plane, "vibration")
        self._filters = RunningFilters(FilterBank(filters))
        self._filters.state[:] = states.reshape(self._filters.state.shape)

    def __call__(self, samples: int) -> Floats:
        return self._filters(self._rng.standard_normal((samples, len(self.patterns_um))))


def kick_pattern(true: RingPlane, corrector: int, key: str) -> Floats:
    """Return the orbit of a kick at this corrector, numbered from 1, with a largest value of 1."""
    if corrector > true.shape[1]:
        raise FofbError(f"{key} names corrector {corrector}, but the ring has only {true.shape[1]}")
    column = true.known_response[:, corrector - 1]
    if not column.any():
        raise FofbError(f"{key} kicks at corrector {corrector}, which does not move the beam")
    return np.asarray(column / np.abs(column).max())


def line_pattern_um(line: Line, true: RingPlane, key: str) -> Floats:
    """Return the line's signed amplitude at each BPM, in µm."""
    if line.hz >= (nyquist_hz := true.dynamics.sample_rate_hz / 2):
        raise FofbError(
            f"{key}: {line.hz:g} Hz is not below half the sample rate ({nyquist_hz:g} Hz)"
        )
    pattern = kick_pattern(true, line.corrector, key)
    return np.asarray(pattern * line.um * np.sqrt(2 / np.mean(pattern**2)))


def _dispersive_um(settings: EmulatorConfig, plane: Plane, true: RingPlane) -> Floats:
    if true.dispersion is not None:
        return settings.rf_error_hz * true.dispersion
    if settings.rf_error_hz and plane == "x":  # a flat ring has no vertical dispersion
        raise FofbError("emulator.rf_error_hz needs the ring's dispersion: set planes.x.dispersion")
    return np.zeros(true.shape[0])


def _unit_filter(resonance: Resonance, rate_hz: float) -> tuple[Floats, Floats, float]:
    """Return a resonance's b and a for unit variance, and the correlation of successive outputs."""
    omega, damping = 2 * np.pi * resonance.hz / rate_hz, 1 / (2 * resonance.q)
    radius = np.exp(-damping * omega)
    a1, a2 = -2 * radius * np.cos(omega * np.sqrt(1 - damping**2)), radius**2
    variance = (1 + a2) / ((1 - a2) * (1 + a2 + a1) * (1 + a2 - a1))
    return np.array([variance**-0.5]), np.array([1, a1, a2]), float(-a1 / (1 + a2))
