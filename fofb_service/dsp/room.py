"""The sizes that a runtime is started with: its block length, and room for delays and arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Words
from ..design import GainSet
from ..machine import RingPlane
from .bank_filters import ArrayFilters
from .native import LAYOUT as L
from .native import LIBRARY

DELAY_HEADROOM = 2
"""A runtime has room for this many times the configured delay, as a measurement may find more."""


class Memory(NamedTuple):
    """This tuple holds the bytes of each piece of `fofb_memory`, as counted on this computer.

    The DSP's pointers are no longer, so it needs no more.
    """

    control: int
    shared: int
    lane: int


@dataclass(frozen=True, kw_only=True)
class Room:
    """A room holds a runtime's sizes: the `fofb_plan` of fofb.h, and the limits in `fofb_setup`.

    A runtime runs only the gains that fit in its room.
    """

    decimation: int = 1
    """The number of samples in a block. Gains must be designed for exactly this
    `slow_decimation`."""
    max_delay: int = L.HISTORY - 1
    """The longest delay of a model, in samples."""
    lanes: int = 1
    max_slow: int = L.MAX_DEVICES
    """The most correctors that are driven once in each block, if there are blocks."""
    max_fast: int = L.MAX_DEVICES
    """The most correctors that are driven in every sample, if there are blocks."""
    max_bpms: int = 0
    """The most BPMs that gains may use, or 0 for all of the ring's."""
    max_correctors: int = 0
    """The most slow and fast correctors together that gains may use, or 0 for all."""
    planned: bool = True
    """True if the runtime is started with a plan. Without a plan a runtime takes less memory, but
    has one rate and short, equal delays."""

    @classmethod
    def of(cls, machine: RingPlane) -> Self:
        """Return room for any gains that are designed for this machine, on one core."""
        longest = max(array.delay_samples for array in machine.dynamics.arrays)
        max_delay = max(cls.max_delay, math.ceil(DELAY_HEADROOM * longest))
        return cls(decimation=machine.dynamics.decimation, max_delay=max_delay)

    @classmethod
    def for_gains(cls, gains: GainSet) -> Self:
        """Return room for these gains, on one core."""
        delays = [max(array.delay, array.late_delay) for array in ArrayFilters.pair(gains)]
        return cls(decimation=gains.decimation, max_delay=max(cls.max_delay, *delays))

    @classmethod
    def on_card(cls, gains: GainSet, cores: int) -> Self:
        """Return room for the devices of these gains and no more, as a card is short of memory."""
        room, (slow, fast) = cls.for_gains(gains), gains.counts_by_rate
        longest = max(array.delay for array in ArrayFilters.pair(gains))
        return replace(
            room,
            max_delay=max(room.max_delay, DELAY_HEADROOM * longest),
            lanes=max(cores - 1, 1),
            max_slow=slow,
            max_fast=fast,
            max_bpms=len(gains.selection.bpms),
            max_correctors=slow + fast,
            planned=gains.has_own_timing,
        )

    def setup(self, sizes: Sequence[int], rate_hz: float, plane: int) -> Words:
        """Return the fields of `fofb_setup` in order. `sizes` counts x's devices, and then y's."""
        limits = self.max_bpms, self.max_correctors
        return np.array([*sizes, round(rate_hz), plane, *limits], np.uint32)

    def memory(self, shape: tuple[int, int], rate_hz: float) -> Memory:
        """Return the memory that this room takes on a ring of so many BPMs and correctors."""
        setup, plan = self.setup([*shape, 0, 0], rate_hz, 0), self.words
        sizes = setup.ctypes.data, plan.ctypes.data if self.planned else None
        counters = LIBRARY.fofb_control_bytes, LIBRARY.fofb_shared_bytes, LIBRARY.fofb_lane_bytes
        return Memory(*(count(*sizes) for count in counters))

    @property
    def words(self) -> Words:
        """The fields of `fofb_plan`, in its order."""
        fields = self.decimation, self.max_delay, self.lanes, self.max_slow, self.max_fast
        return np.array(fields, np.uint32)
