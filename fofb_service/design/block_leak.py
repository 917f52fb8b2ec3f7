"""Designs the leak of a single array with two rates, which is applied once in each block.

With T = q g / z and L = I - K P, the array's own loop is (1 - T) I + α T F H L, where F is a
low-pass of step β and H is the mean and hold of `blocks`. L is at most 1, which it is along any
currents that move no BPM. There the loop is an integrator with the mean delay τ of T as its time
constant, closed through the gain α and the lateness t of F H. α = τ / 2t damps it well.

Beside a line, 1 - T is nearly 0, so even a little of L would set the loop's phase, and L comes
late. So F is made slower, and α smaller to match, until L is well below 1 - T at every line.
"""

from dataclasses import dataclass

import numpy as np

from ..config import FullTuning
from ..machine import SLOW, Dynamics, Filter, Series
from .blocks import BLOCKS_LATE, BlockRate, MeanAndHold
from .filters import design_filters
from .lines import PARTIAL_DEPTH, line_angles, line_depths

_MAX_LEAK_AT_LINE = 0.5
"""The largest leak at a line, as a fraction of what is left of 1 - T. L then turns its phase by 30°
at most."""
_SMOOTHINGS = np.geomspace(1, 2**-16, 33)


@dataclass(frozen=True)
class BlockLeak:
    """The share α of the leak that is applied, and the step β of the low-pass that smooths it."""

    share: float
    smoothing: float

    def path(self, decimation: int) -> Series:
        """Return the path α F H, from the model's output to what is taken off it."""
        F = Filter(np.array([self.share * self.smoothing]), np.array([1, self.smoothing - 1]))
        return Series(MeanAndHold(decimation), BlockRate(F, decimation))


def design_block_leak(dynamics: Dynamics, tuning: FullTuning) -> BlockLeak:
    """Return the quickest leak that is safe for a single array with this tuning."""
    plain = design_filters(dynamics, tuning.model_copy(update={"lines": ()}), 1, 1.0)[SLOW]
    T, samples = Series(plain.q, plain.model), dynamics.decimation
    mean_delay = -(T.slope(1) / T(1)).imag
    omegas = line_angles(tuning.lines, dynamics.sample_rate_hz)
    depths = np.minimum(line_depths(tuning, samples, 1), PARTIAL_DEPTH)
    allowed = _MAX_LEAK_AT_LINE * (1 - depths) * np.abs(1 - T.over(omegas))
    for smoothing in _SMOOTHINGS.tolist():
        lateness = samples * (BLOCKS_LATE + (1 - smoothing) / smoothing)
        leak = BlockLeak(min(mean_delay / (2 * lateness), 1.0), smoothing)
        if (np.abs(leak.path(samples).over(omegas)) <= allowed).all():
            break
    return leak
