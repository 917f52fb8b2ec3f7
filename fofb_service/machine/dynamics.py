"""The dynamics of all a plane's arrays, apart from their devices."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats
from ..config import for_array
from .array import ARRAY_NAMES, ArrayDynamics
from .filter import Filter


@dataclass(frozen=True)
class Dynamics:
    """This class holds each array's dynamics at one sample rate.

    This is the part of a plane that shapes the controller's filters, and that a measurement fits.
    """

    sample_rate_hz: float
    arrays: tuple[ArrayDynamics, ...]
    decimation: int = 1
    """The key `slow_decimation`. It is the configuration's choice and no property of the ring, so
    neither `to_keys` nor `to_json` has it."""

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], sample_rate_hz: float) -> Self:
        """Read the dynamics from the keys of a plane's table."""
        arrays = (ArrayDynamics.from_keys(keys, name) for name in ARRAY_NAMES)
        return cls(sample_rate_hz, tuple(arrays), keys.get("slow_decimation", 1))

    def to_keys(self) -> dict[str, Any]:
        """Return the sample rate, and the keys from which `from_keys` gives these dynamics."""
        lags = {
            f"{name}_{key}": hz
            for name, array in self.named.items()
            for key, hz in array.lags.items()
        }
        return {"sample_rate_hz": self.sample_rate_hz, "delay_samples": self.delay_key, **lags}

    def to_json(self) -> str:
        """Return the text that the store and a measurement's file hold."""
        shared = {"sample_rate_hz": self.sample_rate_hz, "delay_samples": self.delay_key}
        return json.dumps(shared | {name: array.lags for name, array in self.named.items()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        values = json.loads(text)
        delay = values["delay_samples"]
        arrays = (
            ArrayDynamics(delay_samples=for_array(delay, name), **values[name])
            for name in ARRAY_NAMES
        )
        return cls(values["sample_rate_hz"], tuple(arrays))

    @property
    def named(self) -> dict[str, ArrayDynamics]:
        return dict(zip(ARRAY_NAMES, self.arrays, strict=True))

    @property
    def shares_delay(self) -> bool:
        """Return whether all the arrays have the same delay."""
        return len({array.delay_samples for array in self.arrays}) == 1

    @property
    def delay_key(self) -> float | dict[str, float]:
        """Return the value of the key `delay_samples`: one number if the arrays share it."""
        delays = {name: array.delay_samples for name, array in self.named.items()}
        return self.delay_samples if self.shares_delay else delays

    @property
    def delay_samples(self) -> float:
        """Return the delay that the arrays share, for whatever has room for only one.

        It raises ValueError if they differ, so that no array is given another's delay unnoticed.
        """
        if len(delays := {array.delay_samples for array in self.arrays}) > 1:
            raise ValueError(f"the arrays have different delays, {sorted(delays)} samples")
        return self.arrays[0].delay_samples

    def describe_delay(self, style: str) -> str:
        """Return the shared delay, or each array's, in words. `style` is the numbers' format."""
        if self.shares_delay:
            return f"{self.delay_samples:{style}} samples"
        each = (f"{a.delay_samples:{style}} samples ({name})" for name, a in self.named.items())
        return " and ".join(each)

    def with_delay(self, samples: float) -> Self:
        """Return the same lags, with this delay in every array."""
        return replace(self, arrays=tuple(replace(a, delay_samples=samples) for a in self.arrays))

    def with_arrays(self, changed: Mapping[int, ArrayDynamics]) -> Self:
        """Return the same dynamics, except for the arrays whose indices are in `changed`."""
        return replace(self, arrays=tuple(changed.get(i, a) for i, a in enumerate(self.arrays)))

    @cached_property
    def plants(self) -> tuple[Filter, ...]:
        """Return each array's filter from an output to the BPMs' samples."""
        return tuple(array.held(self.sample_rate_hz) for array in self.arrays)

    def responses(self, omegas: Floats) -> Complexes:
        """Return the responses of `plants` as arrays x `omegas` (in radians per sample)."""
        return np.array([plant.over(omegas) for plant in self.plants])
