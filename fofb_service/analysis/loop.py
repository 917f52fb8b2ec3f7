"""The discrete loop in the frequency domain, exactly as the DSP would run it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats
from ..design import GainSet
from ..machine import Filter, Machine


@dataclass(frozen=True, eq=False)
class Response:
    """From the disturbance (mm) at one frequency."""

    S: Complexes
    """To the BPMs."""
    slow: Complexes
    """To the slow outputs, A/mm."""
    fast: Complexes
    magnets: Complexes
    """To all the magnets' currents, after their lag. Δmax is the inverse of its norm."""


class Loop:
    """With Q the stacked q K, P the plant and Pm the model, all turns on F = I + (P - Pm) Q.

    F is the identity plus four fixed matrices, each times a scalar filter, so forming it at a
    frequency takes no matrix product. Angles are in radians per sample.
    """

    def __init__(self, gains: GainSet, response: Floats, lags: tuple[Filter, Filter]) -> None:
        """`response` is the true [Rs Rf] in mm/A; `lags` are the true slow and fast dynamics."""
        split = [len(gains.selection.slow)]
        self._K = np.vsplit(gains.K.astype(float), split)
        parts = np.hsplit(response, split) + np.hsplit(-gains.P.astype(float), split)
        self._terms = np.stack([part @ K for part, K in zip(parts, self._K * 2, strict=True)])
        self._q, self._lags = (gains.qs, gains.qf), lags
        # The model's output is used a sample after it is made.
        models = [Filter(np.append(0, g.b), g.a) for g in (gains.gs, gains.gf)]
        self._paths = list(zip(self._q * 2, [*lags, *models], strict=True))
        self.size = len(response)
        self.order = max(len(q.b) + len(g.b) for q, g in self._paths)
        """The longest delay, in samples, which sets how fast F can ripple."""

    @classmethod
    def on(cls, gains: GainSet, machine: Machine) -> Self:
        """These gains with `machine` as the plant."""
        return cls(gains, machine.block(gains.selection), machine.dynamics.plants)

    def difference(self, angle: float) -> Complexes:
        """F."""
        return self._combine(self._weights(angle), identity=1.0)

    def slope(self, angle: float) -> Complexes:
        """dF / d(angle)."""
        z = np.exp(1j * angle)
        return self._combine([q.slope(z) * g(z) + q(z) * g.slope(z) for q, g in self._paths])

    def response(
        self, angle: float, inverse: Complexes | None = None, dtype: Any = np.complex128
    ) -> Response:
        """M = Q F⁻¹ and S = I - P M = (I - Pm Q) F⁻¹. Pass F's `inverse` if it is at hand."""
        z = np.exp(1j * angle)
        inverse = np.linalg.inv(self.difference(angle)) if inverse is None else inverse
        inverse = np.ascontiguousarray(inverse, dtype)
        pairs = inverse.view(inverse.real.dtype)  # a real product is half the work
        slow, fast = (
            (K.astype(pairs.dtype) @ pairs).view(dtype) * q(z)
            for K, q in zip(self._K, self._q, strict=True)
        )
        unmodelled = self._combine([0, 0, *self._weights(angle)[2:]], identity=1.0)
        magnets = np.vstack([slow * self._lags[0](z), fast * self._lags[1](z)])
        return Response(unmodelled.astype(dtype) @ inverse, slow, fast, magnets)

    def _weights(self, angle: float) -> list[complex]:
        z = np.exp(1j * angle)
        return [q(z) * g(z) for q, g in self._paths]

    def _combine(self, weights: list[complex], identity: float = 0.0) -> Complexes:
        pairs = np.array(weights, complex).view(float).reshape(4, 2)
        total: Complexes = (
            (self._terms.reshape(4, -1).T @ pairs).view(complex).reshape(self.size, -1)
        )
        total.flat[:: self.size + 1] += identity
        return total
