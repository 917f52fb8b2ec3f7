"""A scalar discrete filter, and sums and products of filters."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from ..arrays import Complexes, Floats

_MOST_DENSE_TAPS = 68
"""The most taps that a polynomial may have and still be evaluated tap by tap. A longer one is
mostly a delay, and its zero taps are skipped. That rounds differently, so this covers every filter
of a loop with up to 62 samples of delay, whose ids must not change."""


class Transfer(Hashable, Protocol):
    """A scalar transfer function, of which only the response on the unit circle is needed."""

    def __call__(self, z: complex) -> complex:
        """Return the response at one point of the unit circle."""

    def over(self, omegas: Floats) -> Complexes:
        """Return the response at many frequencies, in radians per sample."""

    def slope(self, z: complex) -> complex:
        """Return the derivative of the response by ω, at z = exp(jω)."""


@dataclass(frozen=True, eq=False)
class Filter:
    """A filter is the ratio b(z) / a(z), with both in powers of 1/z, and a[0] = 1."""

    b: Floats
    a: Floats

    def __call__(self, z: complex) -> complex:
        return _polynomial(self.b, z) / _polynomial(self.a, z)

    def over(self, omegas: Floats) -> Complexes:
        """Return the response at many frequencies, in radians per sample."""
        delay = np.exp(-1j * omegas)
        return np.asarray(_horner(self.b, delay) / _horner(self.a, delay))

    @property
    def resonance(self) -> float:
        """Return the frequency of a second-order section's poles, in radians per sample."""
        return float(np.abs(np.angle(np.roots(self.a))).max())

    def slope(self, z: complex) -> complex:
        """Return the derivative of the response by ω, at z = exp(jω)."""
        db, da = (_polynomial(-1j * np.arange(len(c)) * c, z) for c in (self.b, self.a))
        return (db - self(z) * da) / _polynomial(self.a, z)


@dataclass(frozen=True, eq=False)
class Parallel:
    """This transfer function is the sum of its parts.

    They are kept apart because narrow resonances would be lost in one ratio of polynomials.
    """

    parts: tuple[Transfer, ...]

    def __call__(self, z: complex) -> complex:
        return sum(_value(part, z) for part in self.parts)

    def over(self, omegas: Floats) -> Complexes:
        return np.asarray(sum(part.over(omegas) for part in self.parts))

    def slope(self, z: complex) -> complex:
        return sum(_slope(part, z) for part in self.parts)


@dataclass(frozen=True, eq=False)
class Series:
    """This transfer function is the product of two, of which one feeds the other."""

    first: Transfer
    second: Transfer

    def __call__(self, z: complex) -> complex:
        return _value(self.first, z) * _value(self.second, z)

    def over(self, omegas: Floats) -> Complexes:
        return self.first.over(omegas) * self.second.over(omegas)

    def slope(self, z: complex) -> complex:
        first, second = self.first, self.second
        return _slope(first, z) * _value(second, z) + _value(first, z) * _slope(second, z)


# The sums and products of one loop share their parts, which would be worked out many times over.
@lru_cache(128)
def _value(part: Transfer, z: complex) -> complex:
    return part(z)


@lru_cache(128)
def _slope(part: Transfer, z: complex) -> complex:
    return part.slope(z)


def _polynomial(coefficients: Floats | Complexes, z: complex) -> complex:
    return complex(_horner(coefficients, 1 / complex(z)))


def _horner(coefficients: Floats | Complexes, delay: Any) -> Any:
    """Evaluate a polynomial in `delay` by Horner's rule.

    That beats NumPy's polyval on so few terms, and a sweep makes thousands of calls.
    """
    total = 0j
    if len(coefficients) > _MOST_DENSE_TAPS:
        taps = np.flatnonzero(coefficients)
        gaps = np.diff(taps, prepend=0).tolist()
        for coefficient, gap in zip(coefficients[taps].tolist()[::-1], gaps[::-1], strict=True):
            total = (total + coefficient) * delay**gap
        return total + 0 * delay
    for coefficient in reversed(coefficients.tolist()):
        total = total * delay + coefficient
    return total


def hold_pole(bandwidth_hz: float, sample_rate_hz: float) -> float:
    """Return the pole of the zero-order hold of a / (s + a)."""
    return math.exp(-2 * math.pi * bandwidth_hz / sample_rate_hz)


def constant(gain: float) -> Filter:
    """Return the filter that only multiplies by `gain`."""
    return Filter(np.array([gain]), np.ones(1))


def lag(pole: float, delay: int) -> Filter:
    """Return (1 - pole) z^-delay / (1 - pole / z), a first-order lag with a delay.

    For a real corrector, `delay` is `delay_samples` + 1.
    """
    return Filter(np.append(np.zeros(delay), 1 - pole), np.array([1, -pole]))
