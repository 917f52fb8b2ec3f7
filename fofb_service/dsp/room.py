"""What a plane's runtime is started for: its block length, and its room for delays and arrays."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Words
from ..design import GainSet
from ..machine import RingPlane
from .bank_filters import ArrayFilters
from .native import LAYOUT as L

DELAY_HEADROOM = 2
"""A runtime has room for this many times the configured delay, as a measurement may find more."""


@dataclass(frozen=True, kw_only=True)
class Room:
    """The `fofb_plan` of fofb.h. A runtime runs only the gains that fit in its room."""

    decimation: int = 1
    """The samples in a block. Gains must be designed for exactly this `slow_decimation`."""
    max_delay: int = L.HISTORY - 1
    """The longest delay of a model, in samples."""
    lanes: int = 1
    max_slow: int = L.MAX_DEVICES
    """With blocks, the most correctors that are driven once in each."""
    max_fast: int = L.MAX_DEVICES
    """With blocks, the most correctors that are driven in every sample."""

    @classmethod
    def of(cls, machine: RingPlane) -> Self:
        """Room for any gains that are designed for this machine, on one core."""
        longest = max(array.delay_samples for array in machine.dynamics.arrays)
        max_delay = max(cls.max_delay, math.ceil(DELAY_HEADROOM * longest))
        return cls(decimation=machine.dynamics.decimation, max_delay=max_delay)

    @classmethod
    def for_gains(cls, gains: GainSet) -> Self:
        """Room for these gains, on one core."""
        delays = [max(array.delay, array.late_delay) for array in ArrayFilters.pair(gains)]
        return cls(decimation=gains.decimation, max_delay=max(cls.max_delay, *delays))

    @property
    def words(self) -> Words:
        """The fields of `fofb_plan`, in its order."""
        fields = self.decimation, self.max_delay, self.lanes, self.max_slow, self.max_fast
        return np.array(fields, np.uint32)
