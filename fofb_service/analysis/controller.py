"""The controller, as the DSP would run it, as a response at a frequency.

The readings y and the outputs u are both written in terms of one inner signal e:

    y = W(ω) e,    u = Q(ω) e.

W and Q are stable, and each is a sum of fixed matrices times scalar filters. With one rate, e is
the error y + m, Q = [qs Ks; qf Kf], and W = I - Pm Q for the model Pm.

With two rates, each corrector of the fastest array has a loop of its own through its own model.
That divides its K y by a scalar 1 - t. Taking y = (I - t Π) e + ..., with Π the projector onto the
rows of that K, cancels the division, and keeps W and Q stable. Currents that K cannot make have
only the scalar loop, which no BPM sees. The aliases of the block rate are left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Complexes, Floats, real_product
from ..design import GainSet
from ..design.block_leak import BlockLeak
from ..design.blocks import BLOCKS_LATE
from ..machine import ARRAY_NAMES, FAST, SLOW, Parallel, Series, Transfer, constant

_PLAIN_TAPS = 3  # of a q without late taps


class Branch(NamedTuple):
    """A branch is the part of Q that drives the correctors of one array with q(ω) K e."""

    array: int
    K: Floats
    """The gain matrix, as the array's correctors x BPMs, in A/mm."""
    q: Transfer
    ideal: float = 1.0
    """The gain of R K in a mode that is fully corrected."""


class Term(NamedTuple):
    """A fixed matrix of BPMs x BPMs, times a scalar filter."""

    matrix: Floats
    weight: Transfer
    ideal: float = 1.0
    """The matrix's gain in a mode that is fully corrected."""


class UnseenLoops(NamedTuple):
    """This tuple counts the controller's loops along currents that move no BPM.

    The poles of each loop are the zeros of 1 - t.
    """

    number: int
    t: Transfer


@dataclass(frozen=True, eq=False)
class Controller:
    """An internal model controller, as Q(ω) and W(ω). Frequencies are in radians per sample."""

    branches: tuple[Branch, ...]
    """The parts whose sum is Q."""
    model: tuple[Term, ...]
    """The parts whose sum is W - I."""
    counts: tuple[int, ...]
    """The number of correctors in each array."""
    lateness: tuple[int, ...]
    """The number of samples by which late taps or a block rate delay a part of each array's q."""
    model_taps: tuple[int, ...]
    """The length of the delay in each array's model, in samples."""
    resonances: tuple[float, ...]
    """The frequencies of the sections' poles, near which Q changes within a very short span."""
    unseen: UnseenLoops | None = None

    @classmethod
    def of(cls, gains: GainSet) -> Self:
        """Build a gain set's controller, with its matrices in float32 as the DSP's are."""
        selection, paths = gains.selection, gains.paths
        K = selection.split(gains.K.astype(float), axis=0)
        P = selection.split(gains.P.astype(float), axis=1)
        branches = [Branch(i, K[i], path.q) for i, path in enumerate(paths)]
        T = [Series(path.q, path.model) for path in paths]
        model = [Term(-P[i] @ K[i], T[i], -1.0) for i in range(len(paths))]
        lateness = [max(len(array.q.b) - _PLAIN_TAPS, 0) for array in gains.arrays]
        unseen = None
        if gains.decimation > 1:
            lanes = gains.arrays_used - 1
            row_space = np.linalg.qr(K[lanes].T)[0]
            projector, t = row_space @ row_space.T, T[lanes]
            if lanes == FAST:
                # The slow array is given the fast one's model, which the lanes do without.
                gain = K[SLOW] @ (P[FAST] @ K[FAST] - projector)
                branches.append(Branch(SLOW, gain, Series(paths[SLOW].q, t), 0.0))
                model[FAST] = Term(-P[SLOW] @ gain, Series(T[SLOW], t), 0.0)
            else:
                leak = BlockLeak(gains.leak_share, gains.leak_smoothing).path(gains.decimation)
                model[SLOW] = model[SLOW]._replace(weight=Series(t, leak))
                t = Series(t, Parallel((constant(1), Series(constant(-1), leak))))
            model.append(Term(-projector, t, -1.0))
            lateness[SLOW] += BLOCKS_LATE * gains.decimation
            if spare := len(K[lanes]) - row_space.shape[1]:
                unseen = UnseenLoops(spare, t)
        return cls(
            tuple(branches),
            tuple(model),
            selection.counts,
            tuple(lateness),
            tuple(len(array.g.b) + 1 for array in gains.arrays),
            tuple(section.resonance for section in gains.sections),
            unseen,
        )

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Return each array's rows of Q, by the array's name."""
        edges = pairwise(accumulate(self.counts, initial=0))
        return {name: slice(*pair) for name, pair in zip(ARRAY_NAMES, edges, strict=True)}

    def in_basis(self, basis: Floats) -> Self:
        """Return this controller, with orbits as coordinates along these orthonormal columns."""
        branches = tuple(branch._replace(K=branch.K @ basis) for branch in self.branches)
        model = tuple(term._replace(matrix=basis.T @ term.matrix @ basis) for term in self.model)
        return replace(self, branches=branches, model=model)

    def outputs(self, omega: float, errors: Complexes) -> Complexes:
        """Return Q(ω) times `errors`, in their precision. Each column of `errors` is an orbit."""
        z, outputs = np.exp(1j * omega), np.zeros((sum(self.counts), errors.shape[1]), errors.dtype)
        for branch in self.branches:
            outputs[self._rows_of(branch)] += complex(branch.q(z)) * real_product(branch.K, errors)
        return outputs

    def response(self, omega: float, array: int, weights: Complexes | float = 1.0) -> Complexes:
        """Return one array's rows of Q in single precision, each times its entry in `weights`."""
        z, pairs = np.exp(1j * omega), zip(self.branches, self._single_gains, strict=True)
        first, *rest = (
            np.asarray(branch.q(z) * weights, np.complex64).reshape(-1, 1) * K
            for branch, K in pairs
            if branch.array == array
        )
        return np.asarray(sum(rest, first))

    def after(self, matrix: Complexes, omega: float, slope: Complexes | None = None) -> Complexes:
        """Return `matrix` times Q(ω).

        If the matrix's derivative by ω is given as `slope`, return the derivative of that product
        instead.
        """
        z, total = np.exp(1j * omega), np.zeros((len(matrix), len(matrix)), complex)
        for branch in self.branches:
            own, q = self._rows_of(branch), branch.q
            left = matrix[:, own] * (q(z) if slope is None else q.slope(z))
            if slope is not None:
                left += slope[:, own] * q(z)
            total += real_product(branch.K.T, left.T)
        return total.T

    def terms(self, matrix: Floats | Complexes) -> list[Floats | Complexes]:
        """Return, for each branch, its array's columns of `matrix` times its K."""
        return [matrix[:, self._rows_of(branch)] @ branch.K for branch in self.branches]

    def _rows_of(self, branch: Branch) -> slice:
        return self.rows[ARRAY_NAMES[branch.array]]

    @cached_property
    def _single_gains(self) -> list[Complexes]:
        return [branch.K.astype(np.complex64) for branch in self.branches]
