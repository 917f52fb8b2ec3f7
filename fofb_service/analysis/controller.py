"""The controller, exactly as the DSP would run it, as a response at a frequency."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from ..arrays import Complexes, Floats, real_product
from ..design import GainSet
from ..machine import ARRAY_NAMES, Filter, Parallel
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Controller:
    """An internal model controller: Q(θ) = [qs(θ) Ks; qf(θ) Kf], and the model Pm(θ).

    Angles are in radians per sample.
    """

    K: Floats
    """The gain [Ks; Kf], as correctors x BPMs in A/mm."""
    q: tuple[Parallel, ...]
    """Each array's q, with its sections."""
    model: Plant
    """The model, with the sample that passes before its output is used."""
    resonances: tuple[float, ...]
    """The angles of the sections' poles, near which Q changes within a very short span."""

    @classmethod
    def of(cls, gains: GainSet) -> Self:
        """The controller of a gain set, with its matrices rounded to float32 as the DSP's are."""
        lags = tuple(Filter(np.append(0, array.g.b), array.g.a) for array in gains.arrays)
        return cls(
            gains.K.astype(float),
            tuple(array.whole_q for array in gains.arrays),
            Plant(gains.P.astype(float), lags, gains.selection.counts),
            tuple(section.resonance for section in gains.sections),
        )

    @cached_property
    def rows(self) -> dict[str, slice]:
        """Each array's rows of K, by the array's name."""
        edges = pairwise(accumulate(self.model.counts, initial=0))
        return {name: slice(*pair) for name, pair in zip(ARRAY_NAMES, edges, strict=True)}

    def in_basis(self, basis: Floats) -> Self:
        """The same controller, with orbits as coordinates along these orthonormal columns."""
        return type(self)(self.K @ basis, self.q, self.model.in_basis(basis), self.resonances)

    def factors(self, angle: float) -> Complexes:
        """For each corrector, its array's q at this angle."""
        z = np.exp(1j * angle)
        return np.repeat(np.array([q(z) for q in self.q]), self.model.counts)

    def factor_slopes(self, angle: float) -> Complexes:
        """The derivatives of the `factors` by the angle."""
        z = np.exp(1j * angle)
        return np.repeat(np.array([q.slope(z) for q in self.q]), self.model.counts)

    def outputs(self, angle: float, errors: Complexes) -> Complexes:
        """Q times `errors`, in their precision. Each column of `errors` is an orbit."""
        outputs = real_product(self.K, errors)
        outputs *= self.factors(angle).astype(errors.dtype)[:, None]
        return outputs

    def response(
        self, angle: float, rows: slice = slice(None), weights: Complexes | float = 1.0
    ) -> Complexes:
        """These rows of Q in single precision, each times its corrector's entry in `weights`."""
        factors = (self.factors(angle) * weights).astype(np.complex64)
        return np.asarray(factors[rows, None] * self._single_K[rows])

    def terms(self, matrix: Floats | Complexes) -> list[Floats | Complexes]:
        """For each array, its columns of `matrix` times its rows of K."""
        return [matrix[:, rows] @ self.K[rows] for rows in self.rows.values()]

    @cached_property
    def model_terms(self) -> list[Floats | Complexes]:
        """The `terms` of -Pm, which every loop with this controller has."""
        return self.terms(-self.model.R)

    @cached_property
    def _single_K(self) -> Complexes:
        return self.K.astype(np.complex64)
