"""Counts the loop's unstable poles by the argument principle.

Every block of the loop is stable, so its poles outside the unit circle are the zeros of det F
there, and each takes π off the phase of det F between DC and Nyquist. With hundreds of modes
that phase turns many times, and a determinant gives it only modulo 2π. So the sweep integrates
d log det F = trace(F⁻¹ dF) instead, by adaptive Simpson's rule, and accepts a stretch only when

- the rule's own error estimate is far below 2π,
- the integral agrees with the determinants at the stretch's ends, and
- its steps are shorter than the distance to the nearest zero, which the spectral radius of
  F⁻¹ dF gives. That catches poles close to the circle, even the pairs that a ring's symmetry
  makes, whose 2π would not show in the determinant at all.

A narrow resonant section hardly shows from afar, so the grid always has its poles' frequency.
With two rates, det F is multiplied by the scalar 1 - t of each loop that the BPMs do not see.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes
from .linear import Inverse, spectral_radius
from .loop import Loop

LOWEST_OMEGA = 2 * math.pi * 1e-5
LOG_STEP = 0.45
MAX_POINTS = 2000
POINTS_PER_DELAY_SAMPLE = (
    6  # more are allowed for each sample of the longest delay, which takes two
)
# A stretch is accepted if its steps are this share of the distance to the nearest zero, Simpson's
# rule is within a quarter turn of the trapezium rule, and it is within this of the determinants.
MOST_STEP, MOST_RULE_ERROR, MOST_MISS = 0.8, 1.5, 0.3
CLOSEST_ZERO = 1e-11  # nearer the circle than this, float64 cannot tell the side


class MarginalPoleError(Exception):
    """A pole is too near the unit circle to place."""


@dataclass(frozen=True)
class _Point:
    position: float
    """The frequency on the sweep's axis, asinh(ω / knee), which is linear near DC and logarithmic
    above."""
    log_det: complex
    slope: complex
    """The derivative of `log_det` by `position`."""
    reach: float
    """The distance to the nearest zero, in units of `position`."""


def count_unstable_poles(loop: Loop, visit: Callable[[float, Complexes], None]) -> int:
    """Return the number of closed-loop poles outside the unit circle.

    `visit` is called with each frequency of the sweep's grid, and the inverse of F there. Raises
    MarginalPoleError if the count cannot be decided.
    """
    points = 0

    def measure(omega: float) -> tuple[complex, complex, float]:
        nonlocal points
        points += 1
        F, dF = loop.return_difference(omega), loop.slope(omega)
        try:
            factors = Inverse(F)
        except np.linalg.LinAlgError as error:
            raise MarginalPoleError from error
        inverse = factors.formed()
        distance = 1 / max(spectral_radius(lambda v: inverse @ (dF @ v), loop.size, 8), 1e-3)
        log_det, slope = factors.log_det, np.einsum("ij,ji", inverse, dF)
        if unseen := loop.controller.unseen:
            z = cmath.exp(1j * omega)
            if not (f := 1 - unseen.t(z)):
                raise MarginalPoleError
            change = -unseen.t.slope(z) / f
            log_det, slope = log_det + unseen.number * cmath.log(f), slope + unseen.number * change
            distance = min(distance, 1 / max(abs(change), 1e-3))
        if (
            points > MAX_POINTS + POINTS_PER_DELAY_SAMPLE * loop.order
            or not distance > CLOSEST_ZERO
        ):
            raise MarginalPoleError
        visit(omega, inverse)
        return log_det, slope, distance

    log_det, slope, distance = measure(0.0)
    knee = min(distance, LOWEST_OMEGA)

    def point(position: float) -> _Point:
        log_det, slope, distance = measure(knee * math.sinh(position))
        stretch = knee * math.cosh(position)
        return _Point(position, log_det, slope * stretch, distance / stretch)

    def turn(left: _Point, right: _Point) -> float:
        """Return the change in the phase of det F from `left` to `right`, in radians."""
        middle = point((left.position + right.position) / 2)
        step = middle.position - left.position
        simpson = step / 3 * (left.slope + 4 * middle.slope + right.slope)
        trapezium = step / 2 * (left.slope + 2 * middle.slope + right.slope)
        miss = right.log_det - left.log_det - simpson
        miss = complex(miss.real, math.remainder(miss.imag, 2 * math.pi))
        clear = step <= MOST_STEP * min(left.reach, middle.reach, right.reach)
        if clear and abs(simpson - trapezium) < MOST_RULE_ERROR and abs(miss) < MOST_MISS:
            return simpson.imag + miss.imag
        return turn(left, middle) + turn(middle, right)

    left, phase = _Point(0.0, log_det, slope * knee, distance / knee), 0.0
    end = math.asinh(math.pi / knee)
    landmarks = [math.asinh(omega / knee) for omega in loop.resonances] + [end]
    while left.position < end:
        by_delay = math.asinh(math.sinh(left.position) + 3 / loop.order / knee)
        landmark = next(place for place in landmarks if place > left.position)
        right = point(min(left.position + 2 * LOG_STEP, by_delay, landmark))
        phase += turn(left, right)
        left = right
    count = round(-phase / math.pi)
    if count < 0 or abs(phase / math.pi + count) > 0.01:
        raise MarginalPoleError
    return count


def has_no_unstable_poles(loop: Loop) -> bool:
    """Return whether the loop is stable. The answer is False where that cannot be decided."""
    try:
        return count_unstable_poles(loop, lambda *_: None) == 0
    except MarginalPoleError:
        return False
