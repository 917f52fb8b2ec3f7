"""The discrete loop in the frequency domain, exactly as the DSP would run it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats
from ..design import GainSet
from ..machine import Filter, Machine
from .linear import Inverse, real_product


@dataclass(frozen=True, eq=False)
class Response:
    """From the disturbance (mm) at one frequency. Each block is worked out when it is asked for."""

    loop: "Loop"
    angle: float
    inverse: Complexes
    """Of F."""

    @cached_property
    def S(self) -> Complexes:
        """To the BPMs: I - P M = (I - Pm Q) F⁻¹."""
        return self.loop.without_plant(self.angle, self.inverse.dtype) @ self.inverse

    @cached_property
    def slow(self) -> Complexes:
        """To the slow outputs, A/mm: their rows of M = Q F⁻¹."""
        return self._outputs(0)

    @cached_property
    def fast(self) -> Complexes:
        return self._outputs(1)

    @cached_property
    def magnets(self) -> Complexes:
        """To all the magnets' currents, after their lag. Δmax is the inverse of its norm."""
        slow, fast = (lag(np.exp(1j * self.angle)) for lag in self.loop.lags)
        return np.vstack([self.slow * slow, self.fast * fast])

    def _outputs(self, array: int) -> Complexes:
        q = self.loop.q[array](np.exp(1j * self.angle))
        return real_product(self.loop.K[array], self.inverse) * q


class Loop:
    """With Q the stacked q K, P the plant and Pm the model, all turns on F = I + (P - Pm) Q.

    F is the identity plus four fixed matrices, the `terms`, each times a scalar filter, its
    weight. So forming it at a frequency takes no matrix product. The terms are those of the
    plant, slow then fast, and then those of the model. Angles are in radians per sample.
    """

    def __init__(self, gains: GainSet, response: Floats, lags: tuple[Filter, Filter]) -> None:
        """`response` is the true [Rs Rf] in mm/A; `lags` are the true slow and fast dynamics."""
        self.R, self.lags, self.q = response, lags, gains.q
        self.scale: Floats = np.ones(response.shape[1])
        """For each corrector, the mm/A in one of the matrix's own units."""
        self.K = np.vsplit(gains.K.astype(float), [len(gains.selection.slow)])
        self._single_K = gains.K.astype(np.complex64)
        self.terms = np.stack(self._products(response) + self._products(-gains.P.astype(float)))
        # The model's output is used a sample after it is made.
        models = [Filter(np.append(0, g.b), g.a) for g in (gains.gs, gains.gf)]
        self._paths = list(zip(self.q * 2, [*lags, *models], strict=True))
        self.size = len(response)
        self.order = max(3 + len(g.b) for _, g in self._paths)
        """The longest delay, in samples, which sets how fast F can ripple."""
        self.resonances = sorted(
            float(np.abs(np.angle(np.roots(section.a))).max())
            for section in gains.qs_sections + gains.qf_sections
        )
        """The angles of the sections' poles, near which F changes within a very short span."""

    @classmethod
    def on(cls, gains: GainSet, machine: Machine) -> Self:
        """These gains with `machine` as the plant."""
        loop = cls(gains, machine.block(gains.selection), machine.dynamics.plants)
        loop.scale = machine.scale[gains.selection.correctors]
        return loop

    @property
    def modes(self) -> Floats:
        """All the left singular vectors of the plant in its own units, strongest first."""
        return np.linalg.svd(self.R / self.scale, full_matrices=self.size > len(self.scale))[0]

    def with_response(self, response: Floats) -> Self:
        """The same controller and dynamics on another [Rs Rf]."""
        other = copy.copy(self)
        other.R, other.terms = response, np.stack([*self._products(response), *self.terms[2:]])
        return other

    def in_basis(self, basis: Floats) -> Self:
        """The same loop, with orbits as coordinates along these orthonormal columns."""
        other = copy.copy(self)
        other.R, other.K = basis.T @ self.R, [K @ basis for K in self.K]
        other._single_K = np.vstack(other.K).astype(np.complex64)
        other.terms = basis.T @ self.terms @ basis
        return other

    def weights(self, angle: float) -> Complexes:
        z = np.exp(1j * angle)
        return np.array([q(z) * g(z) for q, g in self._paths])

    def weights_over(self, angles: Floats) -> Complexes:
        """4 x angles."""
        return np.array([q.over(angles) * g.over(angles) for q, g in self._paths])

    def combine(self, weights: Complexes, identity: float = 0.0, dtype: Any = complex) -> Complexes:
        """The weighted sum of the terms, plus that much of the identity."""
        pairs = weights.view(float).reshape(4, 2)
        total = (self.terms.reshape(4, -1).T @ pairs).view(complex).reshape(self.size, -1)
        total.flat[:: self.size + 1] += identity
        return np.asarray(total, dtype)

    def difference(self, angle: float) -> Complexes:
        """F."""
        return self.combine(self.weights(angle), identity=1.0)

    def without_plant(self, angle: float, dtype: Any = complex) -> Complexes:
        """I - Pm Q, which is F less the plant's terms."""
        return self.combine(self.weights(angle) * [0, 0, 1, 1], 1.0, dtype)

    def numerator(self, block: str, angle: float) -> Complexes:
        """The block of `Response` that has this name, times F, in single precision."""
        if block == "S":
            return self.without_plant(angle, np.complex64)
        z, counts = np.exp(1j * angle), [len(K) for K in self.K]
        factors = np.array([q(z) for q in self.q])
        if block == "magnets":
            factors *= [lag(z) for lag in self.lags]
        rows = {"slow": slice(counts[0]), "fast": slice(counts[0], None), "magnets": slice(None)}
        by_row = np.repeat(factors.astype(np.complex64), counts)[rows[block], None]
        return np.asarray(by_row * self._single_K[rows[block]])

    def slope(self, angle: float) -> Complexes:
        """dF / d(angle)."""
        z = np.exp(1j * angle)
        return self.combine(
            np.array([q.slope(z) * g(z) + q(z) * g.slope(z) for q, g in self._paths])
        )

    def response(self, angle: float, dtype: Any = np.complex128) -> Response:
        inverse = Inverse(self.difference(angle)).formed()
        return Response(self, angle, np.ascontiguousarray(inverse, dtype))

    def _products(self, response: Floats) -> list[Floats]:
        parts = np.hsplit(response, [len(self.K[0])])
        return [part @ K for part, K in zip(parts, self.K, strict=True)]
