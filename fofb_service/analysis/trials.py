"""What seeded random errors in the plant do to a stable loop. Trials are not proofs."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Floats
from .curves import summit
from .linear import Inverse, Product, norm, norm_estimate, spectral_radius
from .loop import Loop
from .margins import UNLIMITED
from .stability import has_no_unstable_poles

MATRIX_TRIALS = 20
GAIN_TRIALS = 8


def matrix_errors(shape: tuple[int, ...]) -> Iterator[Floats]:
    """The trials' errors: independent in every element, with unit variance."""
    rng = np.random.default_rng(1)
    return (rng.standard_normal(shape, np.float32) for _ in range(MATRIX_TRIALS))


def tolerated_error(loop: Loop, angles: Iterable[float]) -> float:
    """The RMS error in each element, in mm/A, up to which all trials but one stay stable.

    An error Δ multiplies det F by det(I + Δ M), with M the response to the magnets. So it cannot
    move a pole across the circle while the spectral radius of Δ M is below 1. `angles` are where
    M is largest. The radius is the same for -Δ, so each trial stands for two rings. The very worst
    is left out because, where one weak mode decides, it varies twofold with the seed.
    """
    radii = np.full(MATRIX_TRIALS, 1 / UNLIMITED)
    for angle in angles:
        magnets = loop.response(angle, dtype=np.complex64).magnets
        magnets = np.ascontiguousarray(magnets if angle else magnets.real)
        effects = (error @ magnets for error in matrix_errors(loop.R.shape))
        radii = np.maximum(radii, [spectral_radius(e.dot, loop.size, 120) for e in effects])
    return float(1 / np.sort(radii)[-2])


def gain_errors(correctors: int) -> Floats:
    """The trials' errors, as trials x correctors. Each trial's RMS is 1."""
    errors = np.random.default_rng(2).standard_normal((GAIN_TRIALS, correctors))
    return np.asarray(errors / np.sqrt((errors**2).mean(axis=1, keepdims=True)))


def robust_peak(loop: Loop, gain_error: float, curve: dict[float, float]) -> float | None:
    """The highest peak of S in the trials, or None if one of them is unstable.

    `curve` is the norm of S without errors, at the sweep's stops. One trial is swept over those
    at which S is not small, and the others climb from where that one peaked.
    """
    angles = np.array([angle for angle, height in sorted(curve.items()) if angle and height > 0.5])
    trials = [
        _Trial(loop, loop.R * (1 + gain_error * errors)) for errors in gain_errors(loop.R.shape[1])
    ]
    nominal = max(angles.tolist(), key=curve.__getitem__)
    for angle in [nominal, *angles[::3].tolist()]:
        trials[0].height(angle)
    starts = {nominal, *_high_ground(trials[0].curve)}
    for trial in trials:
        for start in starts:
            trial.climb(angles, start, stride=2)
    worst = max(trials, key=lambda trial: max(trial.curve.values()))
    worst.climb(angles, max(worst.curve, key=worst.curve.__getitem__), stride=1)
    if any(trial.reach > 0.5 and not has_no_unstable_poles(trial.loop) for trial in trials):
        return None
    return norm(worst.loop.response(summit(dict(worst.curve), worst.height)).S)


def _high_ground(curve: dict[float, float]) -> list[float]:
    """The angles of the three highest summits."""
    angles, heights = np.array(sorted(curve.items())).T
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    tops = tops[heights[tops] > 0.75 * heights.max()]
    return [float(angles[i]) for i in tops[np.argsort(-heights[tops])][:3]]


class _Trial:
    def __init__(self, nominal: Loop, response: Floats) -> None:
        self._nominal, self.loop = nominal, nominal.with_response(response)
        self.curve: dict[float, float] = {}
        self.reach = 0.0
        """The largest spectral radius of F⁻¹ times the change in F. Below 1, no pole crosses."""

    def height(self, angle: float) -> float:
        """The norm of S."""
        if angle not in self.curve:
            F = self.loop.difference(angle)
            change = (F - self._nominal.difference(angle)).astype(np.complex64)
            # Near DC the weak modes make F too ill-conditioned for single precision.
            inverse = Inverse(F.astype(np.complex64) if angle > 1e-3 else F)
            radius = spectral_radius(lambda v: inverse @ (change @ v), len(F), 8)
            self.reach = max(self.reach, radius if math.isfinite(radius) else math.inf)
            self.curve[angle] = norm_estimate(Product(self.loop.numerator("S", angle), inverse), 10)
        return self.curve[angle]

    def climb(self, angles: Floats, start: float, stride: int) -> None:
        """Walk uphill over every `stride`th of `angles`."""
        here = int(np.searchsorted(angles, start))
        for step in (-stride, stride):
            while 0 <= here + step < len(angles) and (
                self.height(angles[here + step]) > self.height(angles[here])
            ):
                here += step
