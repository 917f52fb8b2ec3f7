"""The gain and delay margins of a stable loop, from its characteristic loci.

The loci are the eigenvalues of the loop gain L = P Q W⁻¹ over frequency. Scaling the
whole plant scales them all, and a delay turns them all, so each is judged as a scalar loop would
be: the loop goes unstable when one of them reaches -1.

An eigendecomposition at every frequency would be far too slow. But in the eigenvectors of one
frequency, an anchor, the diagonals of F's terms give a scalar loop for each locus. Those are
exact at the anchor, and wrong only to second order away from it. So the search adds anchors until
the crossing that sets the margin lies beside one. Where the devices differ, the plant's terms
change with frequency, and their diagonals are given their trend at the anchor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats, real_product
from .linear import Inverse
from .loop import Loop

UNLIMITED = 1e6
"""The margin of a loop that no gain, or no delay, would make unstable."""
_NEAR = 0.15  # in the logarithm of the frequency
_TREND_STEP, _TREND_REACH = 0.05, 0.7  # likewise: where a trend is taken, and how far it is kept
_MOST_ANCHORS = 12

Crossing = tuple[float, float]
"""A margin, and the frequency at which the loop then oscillates."""


def gain_and_delay_margins(loop: Loop, grid: Floats) -> tuple[float, float]:
    """Return the gain margin, as a factor on the plant, and the delay margin, in samples.

    `grid` has the rising frequencies of the stability sweep, which crowd where the loop changes
    fast.
    """
    loci = _Loci(loop, grid)
    at_dc = np.linalg.eigvals(np.eye(loop.size) - loop.response(0.0).S.real)
    # A mode whose sign is wrong, but which the leak holds, runs away slowly once it is scaled up.
    if (at_dc.real < -1e-4).any():
        for omega in np.geomspace(grid[1], 1e-2, 6):
            loci.anchor(omega)
    wrong = at_dc.real[(at_dc.imag == 0) & (at_dc.real < -1 / UNLIMITED)]
    gain = min(loci.least(_gain_crossing), (1 - 1 / wrong).min(initial=UNLIMITED))
    return float(gain), loci.least(_delay_crossing)


@dataclass(frozen=True, eq=False)
class _Anchor:
    """The diagonals of the parts of F, in the eigenvectors of the loop gain at one frequency."""

    omega: float
    identity: Complexes | Floats
    """The identity's diagonal, with an entry for each locus."""
    terms: Complexes | Floats
    """The terms' diagonals, as loci x terms."""
    trends: Complexes | Floats
    """The derivatives of `terms` by the logarithm of the frequency."""


class _Loci:
    """The characteristic loci of a loop, as the anchors that have been added so far give them."""

    def __init__(self, loop: Loop, grid: Floats) -> None:
        self._loop = loop
        # Just past Nyquist, so that a crossing there is seen as one.
        logs = np.log(np.append(grid[1:], math.pi * (1 + 1e-6)))
        places = np.arange(0, len(logs) - 1 + 1e-9, 1 / 8)
        self._omegas = np.exp(np.interp(places, np.arange(len(logs)), logs))
        self._weights = loop.weights_over(self._omegas)
        self._anchors: dict[float, _Anchor] = {}

    def anchor(self, omega: float) -> None:
        """Add an anchor at this frequency."""
        loop = self._loop
        F = loop.return_difference(omega)
        right = np.linalg.eig(np.linalg.solve(F, F - loop.without_plant(omega)))[1]
        left = Inverse(F @ right).formed()

        def diagonals(images: list[Complexes]) -> Complexes:
            return np.array([np.einsum("ij,ji->i", left, each) for each in images]).T

        terms = diagonals([real_product(term, right) for term in loop.terms])
        trends = np.zeros_like(terms)
        if deviations := loop.deviation_terms(omega):
            here, below = (
                diagonals([term @ right for term in each])
                for each in (deviations, loop.deviation_terms(omega * math.exp(-_TREND_STEP)))
            )
            terms[:, ~loop.is_model] += here
            trends[:, ~loop.is_model] = (here - below) / _TREND_STEP
        self._anchors[omega] = _Anchor(omega, diagonals([right])[:, 0], terms, trends)

    def least(self, crossing: Callable[[Floats, Complexes], Crossing]) -> float:
        if not self._anchors:  # the first guess is from a mode that is fully corrected
            terms = self._loop.ideal_terms[None]
            ideal = self._gains(_Anchor(1.0, np.ones(1), terms, 0 * terms), slice(None))
            self.anchor(crossing(self._omegas, ideal)[1])
        while True:
            anchors = np.array(list(self._anchors))
            nearest = np.abs(np.log(self._omegas[:, None] / anchors)).argmin(axis=1)
            found = []
            for i in np.unique(nearest):
                first, last = np.flatnonzero(nearest == i)[[0, -1]]
                span = slice(max(first - 2, 0), last + 3)
                gains = self._gains(self._anchors[anchors[i]], span)
                found.append(crossing(self._omegas[span], gains))
            margin, omega = min(found)
            settled = np.abs(np.log(omega / anchors)).min() < _NEAR
            if settled or margin == UNLIMITED or len(anchors) >= _MOST_ANCHORS:
                return margin
            self.anchor(omega)

    def _gains(self, anchor: _Anchor, span: slice) -> Complexes:
        """Return the loop gain L near an anchor, as loci x `omegas`."""
        away = np.log(self._omegas[span] / anchor.omega).clip(-_TREND_REACH, _TREND_REACH)
        model, weights = self._loop.is_model, self._weights[:, span]
        plant = anchor.terms[:, ~model] @ weights[~model]
        plant += anchor.trends[:, ~model] @ (away * weights[~model])
        rest = anchor.identity[:, None] + anchor.terms[:, model] @ weights[model]
        return np.asarray(plant / np.where(rest == 0, 1e-30, rest))


def _gain_crossing(omegas: Floats, gains: Complexes) -> Crossing:
    """Return the least gain margin, and its frequency, where a locus crosses between -1 and 0."""
    phase = np.angle(-gains)
    at, logs = _zeros(omegas, gains, np.where(np.abs(phase) < math.pi / 2, phase, np.nan))
    factors = np.exp(-logs.real)
    return _smallest(factors[factors > 1], at[factors > 1])


def _delay_crossing(omegas: Floats, gains: Complexes) -> Crossing:
    """Return the least delay margin in samples, and its frequency, where a locus has a gain of 1.

    The delay margin is the phase margin divided by the frequency.
    """
    at, logs = _zeros(omegas, gains, np.log(np.maximum(np.abs(gains), 1e-30)))
    return _smallest((logs.imag + math.pi) % (2 * math.pi) / at, at)


def _zeros(omegas: Floats, gains: Complexes, measure: Floats) -> tuple[Floats, Complexes]:
    """Return the frequencies at which `measure` changes sign along a locus, and log L there."""
    before, after = measure[:, :-1], measure[:, 1:]
    locus, i = np.nonzero((before * after <= 0) & (before != after) & (gains[:, 1:] != 0))
    share = before[locus, i] / (before - after)[locus, i]
    start, end = gains[locus, i], gains[locus, i + 1]
    at = omegas[i] * (omegas[i + 1] / omegas[i]) ** share
    logs = np.log(end) + (1 - share) * np.log(np.where(start == 0, 1, start / end))
    return at, np.asarray(logs, complex)


def _smallest(margins: Floats, omegas: Floats) -> Crossing:
    return min([(UNLIMITED, 1.0), *zip(margins.tolist(), omegas.tolist(), strict=True)])
