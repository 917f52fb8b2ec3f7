"""The scalar filters: mid-ranging q for each array, and each array's model g."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..config import PlaneConfig, Tuning


@dataclass(frozen=True, eq=False)
class Filter:
    """b(z) / a(z), both in powers of 1/z, with a[0] = 1."""

    b: Floats
    a: Floats

    def __call__(self, z: complex) -> complex:
        return _polynomial(self.b, z) / _polynomial(self.a, z)

    def slope(self, z: complex) -> complex:
        """The derivative by the angle of z, on the unit circle."""
        db, da = (_polynomial(-1j * np.arange(len(c)) * c, z) for c in (self.b, self.a))
        return (db - self(z) * da) / _polynomial(self.a, z)


def _polynomial(coefficients: Floats | Complexes, z: complex) -> complex:
    """By Horner's rule, which beats NumPy on so few terms. A sweep makes thousands of calls."""
    total, delay = 0j, 1 / complex(z)
    for coefficient in reversed(coefficients.tolist()):
        total = total * delay + coefficient
    return total


def hold_pole(bandwidth_hz: float, sample_rate_hz: float) -> float:
    """The pole of the zero-order hold of a / (s + a)."""
    return math.exp(-2 * math.pi * bandwidth_hz / sample_rate_hz)


def lag(pole: float, delay: int) -> Filter:
    """(1 - pole) z^-delay / (1 - pole / z). A real corrector has `delay_samples` + 1."""
    return Filter(np.append(np.zeros(delay), 1 - pole), np.array([1, -pole]))


def design_filters(
    table: PlaneConfig, tuning: Tuning, sample_rate_hz: float, two_arrays: bool
) -> dict[str, Filter]:
    """qs, qf, gs and gf. A single array runs at `bandwidth_hz`, and its qf is zero."""
    exact = table.discretisation == "exact"

    def inverse(bandwidth_hz: float, corrector_hz: float) -> Filter:
        """T / g for a first-order T, less the leak."""
        closed = hold_pole(bandwidth_hz, sample_rate_hz)
        if exact:
            magnet = hold_pole(corrector_hz, sample_rate_hz)
            b = (1 - closed) / (1 - magnet) * np.array([1, -magnet])
        else:
            direct = bandwidth_hz / corrector_hz
            b = np.array([direct, 1 - closed - direct])
        return Filter((1 - table.leak) * b, np.array([1, -closed]))

    def model(corrector_hz: float) -> Filter:
        # The model's output is used a sample later, which only `exact` allows for.
        return lag(hold_pole(corrector_hz, sample_rate_hz), table.delay_samples + (not exact))

    slow_hz = (two_arrays and tuning.slow_bandwidth_hz) or tuning.bandwidth_hz
    fast_corrector_hz = table.corrector_hz[1]
    qf = Filter(np.zeros(3), np.array([1.0, 0, 0]))
    if two_arrays:  # the fast array does what the slow one leaves of the whole bandwidth
        whole = inverse(tuning.bandwidth_hz, fast_corrector_hz)
        slow = inverse(slow_hz, fast_corrector_hz)
        qf = Filter(
            np.convolve(whole.b, slow.a) - np.convolve(slow.b, whole.a),
            np.convolve(whole.a, slow.a),
        )
    return {
        "qs": inverse(slow_hz, table.slow_corrector_hz),
        "qf": qf,
        "gs": model(table.slow_corrector_hz),
        "gf": model(fast_corrector_hz),
    }
