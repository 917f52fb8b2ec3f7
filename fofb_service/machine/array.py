"""Defines an array: the correctors of a plane that are built alike and driven alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..config import PerArray, for_array
from .filter import Filter, hold_pole

ARRAY_NAMES = ("slow", "fast")
"""The arrays' names in keys, files and messages. Every tuple over the arrays has this order."""
SLOW, FAST = range(len(ARRAY_NAMES))
LAG_KEYS = ("corrector_hz", "chamber_hz", "highpass_hz")
"""The fields of `ArrayDynamics` that a configuration gives after an array's name."""


@dataclass(frozen=True, kw_only=True)
class ArrayDynamics:
    """This class describes how the output of an array's typical corrector reaches the BPMs.

    It passes through a delay and one or two first-order lags, whose gain at DC is 1, and then
    through a high-pass if there is one.
    """

    delay_samples: float
    """The loop's delay through this array, beyond the hold's one sample. It need not be whole."""
    corrector_hz: float
    chamber_hz: float | None = None
    """The corner of a second lag, which comes from eddy currents in the vacuum chamber."""
    highpass_hz: float | None = None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], name: str) -> Self:
        """Read the array of this name from the keys of a plane's table.

        A plane without fast correctors need not give their bandwidth, and the slow one stands in.
        """
        lags: dict[str, Any] = {key: keys.get(f"{name}_{key}") for key in LAG_KEYS}
        lags["corrector_hz"] = lags["corrector_hz"] or keys["slow_corrector_hz"]
        return cls(delay_samples=for_array(keys["delay_samples"], name), **lags)

    @property
    def lags(self) -> dict[str, float | None]:
        """Return the corners in Hz, by their names in LAG_KEYS."""
        return {key: getattr(self, key) for key in LAG_KEYS}

    @property
    def corners_hz(self) -> list[float]:
        """Return the corners of the one or two lags, without that of the high-pass."""
        return [hz for hz in (self.corrector_hz, self.chamber_hz) if hz is not None]

    def held(self, sample_rate_hz: float) -> Filter:
        """Return the exact zero-order hold of the lags and the delay, from their step response."""
        corners = self.corners_hz + ([self.highpass_hz] if self.highpass_hz else [])
        a = np.poly([hold_pole(hz, sample_rate_hz) for hz in corners])
        whole, fraction = divmod(self.delay_samples, 1)
        taps = len(a) - 1 + (fraction > 0)
        pulse = np.diff(self._step_response((np.arange(taps + 1) - fraction) / sample_rate_hz))
        return Filter(np.append(np.zeros(int(whole) + 1), np.convolve(a, pulse)[:taps]), a)

    def _step_response(self, seconds: Floats) -> Floats:
        """Return the field at these times after a unit step has passed the delay."""
        t = np.maximum(seconds, 0)
        slower, *faster = lags = sorted(2 * math.pi * hz for hz in self.corners_hz)
        if self.highpass_hz:  # its s cancels the step's 1 / s
            return math.prod(lags) * _pulse(sorted([*lags, 2 * math.pi * self.highpass_hz]), t)
        if not faster:
            return np.asarray(-np.expm1(-slower * t))
        return np.asarray(-np.expm1(-slower * t) - slower * _pulse(lags, t))


@dataclass(frozen=True, eq=False)
class Array:
    """An array holds all that can differ between a plane's slow correctors and its fast ones."""

    name: str
    correctors: Mask
    """A mask of the correctors that the configuration puts in this array."""
    dynamics: ArrayDynamics
    output_limit_amps: float = math.inf
    """The clip on the loop's outputs. A stored plane has neither this limit nor the next."""
    slew_amps_per_s: float = math.inf
    """The fastest that a supply can change its current."""


def array_indices(arrays: tuple[Array, ...]) -> Indices:
    """Return the index of each corrector's array. One that is in no array counts as slow."""
    return np.asarray(np.argmax([array.correctors for array in arrays], axis=0))


def for_correctors(value: list[float] | PerArray[float], array_of: Indices) -> Floats:
    """Expand a key's value, given for all, by array or by corrector, to one for each corrector.

    `array_of` has the index of each corrector's array.
    """
    if isinstance(value, PerArray):
        return np.array([for_array(value, name) for name in ARRAY_NAMES], float)[array_of]
    return np.resize(np.array(value, float), len(array_of))


def _pulse(poles: list[float], t: Floats) -> Floats:
    """Return the impulse response of the product of 1 / (s + pole), for 2 or 3 rising poles."""
    gap, decay = poles[-1] - poles[0], np.exp(-poles[0] * t)
    if len(poles) == 2:  # this form holds for equal corners too
        return np.asarray((-np.expm1(-gap * t) / gap if gap else t) * decay)
    if gap < 1e-6 * poles[0]:
        return np.asarray(t**2 / 2 * decay)
    return np.asarray((_pulse(poles[:2], t) - _pulse(poles[1:], t)) / gap)
