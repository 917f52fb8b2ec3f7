"""How fast a corrector's output reaches the BPMs."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats
from .filter import Filter, hold_pole


@dataclass(frozen=True)
class ArrayDynamics:
    """The first-order lags of one array's correctors, in series. Their gain at DC is 1.

    A high-pass, if there is one, follows them.
    """

    corrector_hz: float
    chamber_hz: float | None = None
    """From eddy currents in the vacuum chamber."""
    highpass_hz: float | None = None

    @property
    def corners_hz(self) -> list[float]:
        """Of the lags."""
        return [hz for hz in (self.corrector_hz, self.chamber_hz) if hz is not None]

    def step_response(self, seconds: Floats) -> Floats:
        """The field at these times after a unit step of the output."""
        t = np.maximum(seconds, 0)
        slower, *faster = lags = sorted(2 * math.pi * hz for hz in self.corners_hz)
        if self.highpass_hz:  # its s cancels the step's 1 / s
            return math.prod(lags) * _pulse(sorted([*lags, 2 * math.pi * self.highpass_hz]), t)
        if not faster:
            return np.asarray(-np.expm1(-slower * t))
        return np.asarray(-np.expm1(-slower * t) - slower * _pulse(lags, t))


def _pulse(poles: list[float], t: Floats) -> Floats:
    """The impulse response of the product of 1 / (s + pole), for two or three rising poles."""
    gap, decay = poles[-1] - poles[0], np.exp(-poles[0] * t)
    if len(poles) == 2:  # this form holds for equal corners too
        return np.asarray((-np.expm1(-gap * t) / gap if gap else t) * decay)
    if gap < 1e-6 * poles[0]:
        return np.asarray(t**2 / 2 * decay)
    return np.asarray((_pulse(poles[:2], t) - _pulse(poles[1:], t)) / gap)


@dataclass(frozen=True)
class Dynamics:
    sample_rate_hz: float
    delay_samples: float
    """The loop's delay, beyond the one sample of the hold. It need not be whole."""
    slow: ArrayDynamics
    fast: ArrayDynamics

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], sample_rate_hz: float) -> Self:
        """From the keys of a plane's table. An absent fast array takes the slow one's lag."""
        slow = ArrayDynamics(keys["slow_corrector_hz"], keys.get("slow_chamber_hz"))
        fast_hz = keys.get("fast_corrector_hz") or slow.corrector_hz
        fast = ArrayDynamics(fast_hz, keys.get("fast_chamber_hz"), keys.get("fast_highpass_hz"))
        return cls(sample_rate_hz, keys["delay_samples"], slow, fast)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        values = json.loads(text)
        return cls(**(values | {name: ArrayDynamics(**values[name]) for name in ("slow", "fast")}))

    @cached_property
    def plants(self) -> tuple[Filter, Filter]:
        """From an output to the BPMs' samples, for the slow array and the fast one."""
        return self.held(self.slow), self.held(self.fast)

    def responses(self, angles: Floats) -> Complexes:
        """The `plants` as 2 x angles, which are in radians per sample."""
        return np.array([plant.over(angles) for plant in self.plants])

    def held(self, array: ArrayDynamics) -> Filter:
        """The exact zero-order hold of the lags and the delay, from their step response."""
        corners = array.corners_hz + ([array.highpass_hz] if array.highpass_hz else [])
        a = np.poly([hold_pole(hz, self.sample_rate_hz) for hz in corners])
        whole, fraction = divmod(self.delay_samples, 1)
        taps = len(a) - 1 + (fraction > 0)
        pulse = np.diff(array.step_response((np.arange(taps + 1) - fraction) / self.sample_rate_hz))
        return Filter(np.append(np.zeros(int(whole) + 1), np.convolve(a, pulse)[:taps]), a)
