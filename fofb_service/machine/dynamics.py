"""How fast a corrector's output reaches the BPMs."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from ..arrays import Floats
from .filter import Filter, hold_pole


@dataclass(frozen=True)
class ArrayDynamics:
    """The first-order lags of one array's correctors, in series. Their gain at DC is 1."""

    corrector_hz: float
    chamber_hz: float | None = None
    """From eddy currents in the vacuum chamber."""

    @property
    def corners_hz(self) -> list[float]:
        return [hz for hz in (self.corrector_hz, self.chamber_hz) if hz is not None]

    def step_response(self, seconds: Floats) -> Floats:
        """The field at these times after a unit step of the output."""
        t = np.maximum(seconds, 0)
        slower, *faster = sorted(2 * math.pi * hz for hz in self.corners_hz)
        if not faster:
            return np.asarray(-np.expm1(-slower * t))
        gap = faster[0] - slower  # this form holds for equal corners too
        spread = -np.expm1(-gap * t) / gap if gap else t
        return np.asarray(-np.expm1(-slower * t) - slower * spread * np.exp(-slower * t))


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
        fast = ArrayDynamics(fast_hz, keys.get("fast_chamber_hz"))
        return cls(sample_rate_hz, keys["delay_samples"], slow, fast)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        values = json.loads(text)
        return cls(**(values | {name: ArrayDynamics(**values[name]) for name in ("slow", "fast")}))

    @property
    def plants(self) -> tuple[Filter, Filter]:
        """From an output to the BPMs' samples, for the slow array and the fast one."""
        return self._held(self.slow), self._held(self.fast)

    def _held(self, array: ArrayDynamics) -> Filter:
        """The exact zero-order hold of the lags and the delay, from their step response."""
        a = np.poly([hold_pole(hz, self.sample_rate_hz) for hz in array.corners_hz])
        whole, fraction = divmod(self.delay_samples, 1)
        taps = len(a) - 1 + (fraction > 0)
        pulse = np.diff(array.step_response((np.arange(taps + 1) - fraction) / self.sample_rate_hz))
        return Filter(np.append(np.zeros(int(whole) + 1), np.convolve(a, pulse)[:taps]), a)
