"""Tries a stable loop on plants with seeded random errors. Trials are not proofs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..arrays import Complexes, Floats
from .curves import peak_angle
from .linear import Inverse, Product, norm, norm_estimate, spectral_radius
from .loop import Loop
from .margins import UNLIMITED
from .plant import Plant
from .stability import has_no_unstable_poles

MATRIX_TRIALS = 20
GAIN_TRIALS = 8
_SMALL_S = 0.5  # errors are not expected to raise a peak where the exact loop's S is below this
_SURELY_STABLE = 0.5
"""A trial whose `reach` is below this is taken as stable. The true bound is 1, but `reach` is known
at only a few frequencies."""
_RIVAL_PEAK = 0.75
"""The fraction of one trial's highest peak above which its other peaks are searched too. Another
trial may have its highest peak there."""
_MIN_PEAK_RISE = (
    1.02  # a peak that one error raises by a smaller factor is about the same in all trials
)


def matrix_errors(shape: tuple[int, ...]) -> Iterator[Floats]:
    """Return the trials' errors: independent in every element, with unit variance."""
    rng = np.random.default_rng(1)
    return (rng.standard_normal(shape, np.float32) for _ in range(MATRIX_TRIALS))


def tolerated_error(loop: Loop, omegas: Iterable[float]) -> float:
    """Return the RMS error in each element, in mm/A, up to which all trials but one stay stable.

    An error Δ multiplies det F by det(I + Δ M), with M the response to the magnets. So it cannot
    move a pole across the circle while the spectral radius of Δ M is below 1. `omegas` are where
    M is largest. The radius is the same for -Δ, so each trial stands for two rings. The very worst
    is left out because, where one weak mode decides, it varies twofold with the seed.
    """
    radii = np.full(MATRIX_TRIALS, 1 / UNLIMITED)
    for omega in omegas:
        magnets = loop.response(omega, dtype=np.complex64).magnets
        magnets = np.ascontiguousarray(magnets if omega else magnets.real)
        effects = (error @ magnets for error in matrix_errors(loop.plant.R.shape))
        radii = np.maximum(radii, [spectral_radius(e.dot, loop.size, 120) for e in effects])
    return float(1 / np.sort(radii)[-2])


def gain_errors(correctors: int, seed: int = 2) -> Floats:
    """Return the trials' errors, as trials x correctors. Each trial's RMS is 1."""
    errors = np.random.default_rng(seed).standard_normal((GAIN_TRIALS, correctors))
    return np.asarray(errors / np.sqrt((errors**2).mean(axis=1, keepdims=True)))


@dataclass(frozen=True, eq=False)
class CorrectorErrors:
    """This class holds the RMS fractions by which real correctors may differ from a plant's."""

    gain: float = 0.0
    bandwidth: float = 0.0
    corners: Floats | float = 0.0
    """Each corrector's first-order bandwidth, in radians per sample."""

    def __bool__(self) -> bool:
        return bool(self.gain or self.bandwidth)

    def trials(self, plant: Plant) -> list[Plant]:
        """Return the plants of the trials, each with its own seeded errors of these sizes."""
        count = plant.R.shape[1]
        plants = [plant.with_gains(1 + self.gain * errors) for errors in gain_errors(count)]
        if not self.bandwidth:
            return plants
        factors = np.exp(self.bandwidth * gain_errors(count, seed=3))
        return list(map(self._with_bandwidths, plants, factors))

    def _with_bandwidths(self, plant: Plant, factors: Floats) -> Plant:
        old, new = np.exp(-self.corners), np.exp(-self.corners * factors)

        def ratios(omega: float) -> Complexes:
            delay = np.exp(-1j * omega)
            return np.asarray((1 - new) / (1 - new * delay) * (1 - old * delay) / (1 - old))

        return plant.filtered(ratios)


def robust_peak(loop: Loop, errors: CorrectorErrors, curve: dict[float, float]) -> float | None:
    """Return the highest peak of S with errors in the correctors, or None if any is unstable.

    `curve` is the norm of S without errors, on the sweep's grid. One trial is swept over the
    frequencies at which S is not small, and the others climb from where that one peaked.
    """
    omegas = np.array([omega for omega, S in sorted(curve.items()) if omega and S > _SMALL_S])
    trials = [_CheckedTrial(loop, each) for each in errors.trials(loop.plant)]
    nominal = max(omegas.tolist(), key=curve.__getitem__)
    for omega in [nominal, *omegas[::3].tolist()]:
        trials[0].height(omega)
    starts = {nominal, *_highest_peaks(trials[0].curve)}
    for trial in trials:
        for start in starts:
            trial.climb(omegas, start, stride=2)
    peak = max(trials, key=_Trial.highest).peak(omegas)
    if any(
        trial.reach > _SURELY_STABLE and not has_no_unstable_poles(trial.loop) for trial in trials
    ):
        return None
    return peak


def matrix_peak(loop: Loop, error: float, curve: dict[float, float]) -> float:
    """Return the highest peak of S with an RMS error of `error` mm/A in each element.

    The errors are those of `tolerated_error`, which says whether the trials are stable. `curve` is
    the norm of S without errors, on the sweep's grid.

    A wrong matrix raises broad peaks in the weak modes, at DC or where the arrays hand over. So one
    trial is swept coarsely, all are compared at DC and where the error raised that one's peaks, and
    only the worst climbs to its summit. That can miss another's summit by about half a decibel.
    """
    plant, omegas = loop.plant, np.array(sorted(curve))
    trials = (
        _Trial(loop, replace(plant, R=plant.R + error * each))
        for each in matrix_errors(plant.R.shape)
    )
    scout, nominal = next(trials), max(curve, key=curve.__getitem__)
    large = [omega for omega in omegas.tolist() if curve[omega] > _SMALL_S]
    for omega in [0.0, nominal, *large[::3]]:
        scout.height(omega)
    raised = [
        at for at in _highest_peaks(scout.curve) if scout.height(at) > _MIN_PEAK_RISE * curve[at]
    ]

    def height(trial: _Trial) -> float:
        for omega in [0.0, *raised]:
            trial.height(omega)
        return trial.highest()

    return max(chain([scout], trials), key=height).peak(omegas)


def _highest_peaks(curve: dict[float, float]) -> list[float]:
    """Return the frequencies of the curve's highest peaks, of which there are at most three."""
    omegas, heights = np.array(sorted(curve.items())).T
    padded = np.pad(heights, 1)
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
    tops = tops[heights[tops] > _RIVAL_PEAK * heights.max()]
    return [float(omegas[i]) for i in tops[np.argsort(-heights[tops])][:3]]


class _Trial:
    """The nominal loop's controller on a plant with errors."""

    def __init__(self, nominal: Loop, plant: Plant) -> None:
        self._nominal, self.loop = nominal, Loop(plant, nominal.controller)
        self.curve: dict[float, float] = {}
        """The norm of S at the frequencies that have been looked at."""

    def height(self, omega: float) -> float:
        """Return a close estimate of the norm of S."""
        if omega not in self.curve:
            F, numerator = self.loop.return_difference(omega), self.loop.numerator("S", omega)
            if not omega:  # all is real at DC, and real arithmetic takes a quarter of the time
                F, numerator = np.ascontiguousarray(F.real), np.ascontiguousarray(numerator.real)
            self.curve[omega] = norm_estimate(Product(numerator, self._factorise(omega, F)), 10)
        return self.curve[omega]

    def highest(self) -> float:
        """Return the highest norm of S that has been found so far."""
        return max(self.curve.values())

    def climb(self, omegas: Floats, start: float, stride: int) -> None:
        """Walk uphill over every `stride`th of `omegas`."""
        here = int(np.searchsorted(omegas, start))
        for step in (-stride, stride):
            while 0 <= here + step < len(omegas) and (
                self.height(omegas[here + step]) > self.height(omegas[here])
            ):
                here += step

    def peak(self, omegas: Floats) -> float:
        """Return the exact norm of S at the summit above the highest point that is known so far."""
        self.climb(omegas, max(self.curve, key=self.curve.__getitem__), stride=1)
        return norm(self.loop.response(peak_angle(dict(self.curve), self.height)).S)

    def _factorise(self, omega: float, F: Complexes) -> Inverse:
        # Near DC the weak modes make F too ill-conditioned for single precision.
        return Inverse(F.astype(np.complex64) if omega > 1e-3 else F)


class _CheckedTrial(_Trial):
    """A trial that also notes how near its errors come to moving a pole across the unit circle."""

    reach = 0.0
    """The largest spectral radius of F⁻¹ times the change in F. Below 1, no pole crosses."""

    def _factorise(self, omega: float, F: Complexes) -> Inverse:
        change = (F - self._nominal.return_difference(omega)).astype(np.complex64)
        inverse = super()._factorise(omega, F)
        radius = spectral_radius(lambda v: inverse @ (change @ v), len(F), 8)
        self.reach = max(self.reach, radius if math.isfinite(radius) else math.inf)
        return inverse
