"""A first, rough model of the cycles that each core takes."""

from dataclasses import dataclass
from typing import Self

from ..design import GainSet


@dataclass(frozen=True, kw_only=True)
class Work:
    """The sizes that decide how long the runtime takes."""

    ring_bpms: int
    bpms: int
    slow: int
    fast: int
    rate_hz: float

    @classmethod
    def of(cls, gains: GainSet, shape: tuple[int, int], rate_hz: float) -> Self:
        slow, fast = gains.selection.counts
        bpms = len(gains.selection.bpms)
        return cls(ring_bpms=shape[0], bpms=bpms, slow=slow, fast=fast, rate_hz=rate_hz)


def worst_cycles(work: Work, cores: int, decimation: int) -> int:
    """The worst core's cycles in a sample."""
    correctors = work.slow + work.fast
    guards = 250 * (work.bpms + correctors)
    if decimation == 1:
        return guards + work.bpms * correctors
    rows = -(-(work.fast or work.slow) // max(cores - 1, 1))
    lane = 1500 + 8 * work.ring_bpms + rows * (work.ring_bpms // 2 + 80)
    products = work.bpms * correctors // decimation
    if cores == 1:
        return lane + guards // 2 + products
    return max(lane, guards // decimation + products)
