"""The dynamics of a ring whose correctors and BPMs differ from each other.

At a frequency ω, in radians per sample, the plant is P(ω) = diag(b(ω)) R diag(h(ω)). R is the
static matrix, h has each corrector's response from its output to its field, with the loop's delay,
and b has each BPM's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Floats, Indices
from .array import FAST, SLOW
from .dynamics import Dynamics

LAGUERRE_TERMS = 6
_TAPER = 8
"""The power of ω / π by which phases go to zero at Nyquist, where a sampled response is real. It
changes them by under 0.1 % up to a fifth of the sample rate, which is as far as is measured."""


class DeviceDynamics(ABC):
    """This interface gives each device's own frequency response.

    Every response is stable, and is 1 at DC unless it has a high-pass.
    """

    @abstractmethod
    def correctors(self, omegas: Floats) -> Complexes:
        """Return each corrector's response h from output to field, as correctors x `omegas`."""

    @abstractmethod
    def bpms(self, omegas: Floats) -> Complexes:
        """Return each BPM's response b from the beam to its reading, as BPMs x `omegas`."""

    def beam(self, response: Floats, omega: float) -> Floats | Complexes:
        """Return the matrix R(ω), which is the static `response` where the beam has no dynamics."""
        return response

    @property
    def resonances(self) -> list[float]:
        """Return the frequencies of any resonances so narrow that a sweep could step over them."""
        return []

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        raise NotImplementedError("only measured dynamics are stored")


def bode_terms(corners: Floats, omegas: Floats) -> Complexes:
    """Return basis functions, as rows, for the logarithm of any smooth and causal response.

    In order, they are the logarithms of a gain of e, of a sample of delay, and of a first-order lag
    at each of the rising `corners`, which are frequencies too. With those a Bode plot may take any
    slope between two corners, and has the phase that Bode's relation demands. The LAGUERRE_TERMS
    follow, for resonances: the powers of the all-pass (p - s) / (p + s) at the last corner, each
    less 1.

    The last corner is the highest frequency that was measured. Beyond it the rows keep their
    values.
    """
    s = 1j * np.minimum(omegas, corners[-1])
    powers = ((corners[-1] - s) / (corners[-1] + s)) ** np.arange(1, LAGUERRE_TERMS + 1)[:, None]
    terms = np.vstack([np.ones_like(s), -s, -np.log1p(s / corners[:, None]), powers - 1])
    return np.asarray(terms.real + 1j * terms.imag * (1 - (omegas / math.pi) ** _TAPER))


@dataclass(frozen=True, eq=False)
class MeasuredDevices(DeviceDynamics):
    """This class holds measured responses: h = g exp(c · terms) and b = exp(c · terms).

    Here g is the array's dynamics in `base`, and c is the device's weights.

    The terms are those of `bode_terms` but the gain, which belongs to R.
    """

    base: Dynamics
    array_of: Indices
    """The index of each corrector's array, which gives it its g."""
    corners: Floats
    """The corner frequencies of the terms' lags, in radians per sample."""
    corrector_weights: Floats
    """The correctors' weights c, as correctors x terms."""
    bpm_weights: Floats

    def correctors(self, omegas: Floats) -> Complexes:
        lags = self.base.responses(omegas)[self.array_of]
        return np.asarray(lags * self._factors(self.corrector_weights, omegas))

    def bpms(self, omegas: Floats) -> Complexes:
        return self._factors(self.bpm_weights, omegas)

    def _factors(self, weights: Floats, omegas: Floats) -> Complexes:
        return np.asarray(np.exp(weights @ bode_terms(self.corners, omegas)[1:]))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        values = {"base": self.base.to_json(), "fast": self.array_of == FAST}
        values |= {name: v for name, v in vars(self).items() if name not in ("base", "array_of")}
        return {name: np.asarray(value) for name, value in values.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        others = {name: array for name, array in arrays.items() if name not in ("base", "fast")}
        base = Dynamics.from_json(str(arrays["base"]))
        return cls(base, np.where(arrays["fast"], FAST, SLOW), **others)
