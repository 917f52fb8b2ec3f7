"""The true ring's correctors, BPMs and energy oscillation, as discrete filters.

They come from physical parts: lags, a supply, skin effect. A measurement fits none of these forms.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask
from ..config.emulator import EmulatorConfig
from ..machine import DeviceDynamics, Filter, RingPlane

DISPERSIVE_SHARE = 0.036
"""The Frobenius norm of the response's dispersive term over the whole's, as in `model:diamond`."""
_SKIN_POLES = np.geomspace(3e-4, 30, 6)  # over the corner. They give the form to within 1 %.


class FilterBank:
    """A bank holds one discrete filter for each channel."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        order = max((max(len(f.a), len(f.b)) - 1 for f in filters), default=0)
        self.b, self.a = np.zeros((2, order + 1, len(filters)))
        """The numerators and the denominators, each as (order + 1) x channels, in powers of 1/z."""
        for channel, each in enumerate(filters):
            self.b[: len(each.b), channel], self.a[: len(each.a), channel] = each.b, each.a

    def over(self, omegas: Floats) -> Complexes:
        """Return the responses as channels x `omegas`, which are in radians per sample."""
        powers = np.exp(-1j * np.outer(np.arange(len(self.b)), omegas))
        return np.asarray((self.b.T @ powers) / (self.a.T @ powers))


@dataclass(frozen=True, eq=False)
class EnergyOscillation:
    """The energy oscillation adds `orbit` e(z) `path`ᵀ to the static matrix.

    Here e, which is `excess`, is the resonance less 1.
    """

    orbit: Floats
    """The dispersion over the BPMs, with unit norm."""
    path: Floats
    """The move along `orbit` that each corrector makes through the change of energy, in mm/A."""
    excess: Filter


@dataclass(frozen=True, eq=False)
class TrueDevices(DeviceDynamics):
    delays: Indices
    """Each corrector's whole samples of delay, which are not in `magnets`."""
    corrector_hz: Floats
    """The bandwidth of each supply's current, which is the first lag in `magnets`."""
    magnets: tuple[FilterBank, ...]
    """The filters from each corrector's output to its field, which act in series."""
    pickups: FilterBank
    energy: EnergyOscillation | None
    thick: Mask
    """The correctors that are on a thick chamber."""

    @classmethod
    def alike(cls, machine: RingPlane) -> "TrueDevices":
        """Return devices that have their arrays' own delay and lags, and no other dynamics."""
        plants, (bpms, correctors) = machine.dynamics.plants, machine.shape
        delays, lags = _without_delays([plants[array] for array in machine.array_of.tolist()])
        pickups, thick = FilterBank([_UNITY] * bpms), np.zeros(correctors, bool)
        return cls(delays, _corrector_hz(machine), (lags,), pickups, None, thick)

    def correctors(self, omegas: Floats) -> Complexes:
        stages = (stage.over(omegas) for stage in self.magnets)
        return np.asarray(math.prod(stages) * np.exp(-1j * np.outer(self.delays, omegas)))

    def bpms(self, omegas: Floats) -> Complexes:
        return self.pickups.over(omegas)

    @property
    def resonances(self) -> list[float]:
        return [self.energy.excess.resonance] if self.energy else []

    def beam(self, response: Floats, omega: float) -> Floats | Complexes:
        if (energy := self.energy) is None:
            return response
        return response + np.outer(energy.excess(np.exp(1j * omega)) * energy.orbit, energy.path)


_UNITY = Filter(np.ones(1), np.ones(1))


def true_devices(
    ring: RingPlane, settings: EmulatorConfig, rng: np.random.Generator
) -> TrueDevices | None:
    """Draw the true ring's devices, or return None if each has only its array's dynamics."""
    dynamics, (bpms, correctors) = ring.dynamics, ring.shape
    per_hz = 2 * math.pi / dynamics.sample_rate_hz
    spreads = np.exp(settings.bandwidth_error * rng.standard_normal(correctors))
    thick = rng.permutation(correctors) < round(settings.thick_share * correctors)
    latencies = settings.bpm_latency_samples * rng.uniform(size=bpms)

    stages = []
    if thick.any():
        chamber = _lags([settings.thick_chamber_hz * per_hz], [1.0])
        stages.append(FilterBank([chamber if each else _UNITY for each in thick]))
    if settings.supply_hz:
        supply = _second_order(settings.supply_hz * per_hz, settings.supply_damping)
        stages.append(FilterBank([supply] * correctors))
    if settings.skin_hz:
        stages.append(FilterBank([_skin_effect(settings.skin_hz * per_hz)] * correctors))
    energy = _energy_oscillation(ring, settings)
    if not (stages or energy or settings.bpm_filter_hz or latencies.any() or np.ptp(spreads)):
        return None

    corrector_hz = spreads * _corrector_hz(ring)
    own = [
        replace(dynamics.arrays[index], corrector_hz=hz).held(ring.sample_rate_hz)
        for index, hz in zip(ring.array_of.tolist(), corrector_hz.tolist(), strict=True)
    ]
    delays, lags = _without_delays(own)
    pickup = _lags([settings.bpm_filter_hz * per_hz], [1.0]) if settings.bpm_filter_hz else _UNITY
    pickups = FilterBank([_delayed(pickup, latency) for latency in latencies.tolist()])
    return TrueDevices(delays, corrector_hz, (lags, *stages), pickups, energy, thick)


def _corrector_hz(ring: RingPlane) -> Floats:
    return np.array([array.dynamics.corrector_hz for array in ring.arrays], float)[ring.array_of]


def _without_delays(filters: list[Filter]) -> tuple[Indices, FilterBank]:
    """Split the filters into their whole samples of delay, and a bank of what remains."""
    delays = np.array([np.flatnonzero(each.b)[0] for each in filters])
    rest = [Filter(each.b[delay:], each.a) for each, delay in zip(filters, delays, strict=True)]
    return delays, FilterBank(rest)


def _delayed(response: Filter, samples: float) -> Filter:
    """Delay a filter by `samples`, with linear interpolation for any fraction of a sample."""
    whole, part = divmod(samples, 1)
    return Filter(np.convolve(response.b, [*[0] * int(whole), 1 - part, part]), response.a)


def _lags(poles: Iterable[complex], weights: Iterable[complex]) -> Filter:
    """Return the sum of weight p / (s + p) over the poles p, which are in radians per sample.

    It is the triangle-hold equivalent, which takes the input as straight between its samples and
    so adds no delay. Complex poles come in conjugate pairs.
    """
    b, a = np.zeros(1), np.ones(1)
    for pole, weight in zip(poles, weights, strict=True):
        decay = np.exp(-pole)
        mean = (1 - decay) / pole
        own = weight * np.array([1 - mean, mean - decay])
        b, a = np.convolve(b, [1, -decay]) + np.convolve(a, own), np.convolve(a, [1, -decay])
    return Filter(b.real * a.real.sum() / b.real.sum(), a.real)


def _second_order(natural: float, damping: float) -> Filter:
    """Return the filter ω² / (s² + 2 ζ ω s + ω²), with ω in radians per sample and ζ below 1."""
    pole = natural * complex(damping, math.sqrt(1 - damping**2))
    weight = pole.conjugate() / (pole.conjugate() - pole)
    return _lags([pole, pole.conjugate()], [weight, weight.conjugate()])


def _skin_effect(corner: float) -> Filter:
    """Approximate 1 / (1 + √(s / corner)) by a spread of lags, weighted √x / (1 + x) over log x."""
    weights = np.sqrt(_SKIN_POLES) / (1 + _SKIN_POLES)
    weights[[0, -1]] *= 1.45  # each end stands for the lags beyond it too
    return _lags(corner * _SKIN_POLES, weights / weights.sum())


def _energy_oscillation(ring: RingPlane, settings: EmulatorConfig) -> EnergyOscillation | None:
    """Build the ring's energy oscillation, or return None if it has none.

    A kick θ where the dispersion is D lengthens the orbit by D θ, which changes the energy.

    A corrector's D is taken from the BPMs that it mostly serves, and its θ from its column's norm.
    """
    if not settings.synchrotron_hz or ring.dispersion is None or not ring.dispersion.any():
        return None
    orbit = ring.dispersion / np.linalg.norm(ring.dispersion)
    nearness = np.linalg.pinv(ring.response) ** 2
    path = -(nearness @ orbit) / (nearness.sum(axis=1) + 1e-300)
    path *= np.linalg.norm(ring.response, axis=0)
    path *= DISPERSIVE_SHARE * np.linalg.norm(ring.response) / np.linalg.norm(path)

    # The samples of the resonance's impulse response, ω exp(-t / τ) sin(ω t), less their sum.
    rate_hz = ring.dynamics.sample_rate_hz
    omega = 2 * math.pi * settings.synchrotron_hz / rate_hz
    radius = math.exp(-1 / (settings.synchrotron_decay_s * rate_hz))
    a = np.array([1, -2 * radius * math.cos(omega), radius**2])
    b = np.array([0, omega * radius * math.sin(omega), 0])
    return EnergyOscillation(orbit, path, Filter(b - a * b.sum() / a.sum(), a))
