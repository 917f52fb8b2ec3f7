"""The discrete loop in the frequency domain, exactly as the DSP would run it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats, real_product
from ..design import GainSet
from ..machine import Filter, RingPlane, orbit_modes
from .linear import Inverse

Plant = Callable[[float], tuple[Complexes, Complexes]]
"""From an angle to P there, and each corrector's response from its output to its field."""

_MODEL_ONLY = np.array([0, 0, 1, 1])
_SLOPE_STEP = 1e-6  # radians: far narrower than any resonance, and far above rounding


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
        lags = self.loop.corrector_responses(self.angle).astype(self.inverse.dtype)
        return np.asarray(np.vstack([self.slow, self.fast]) * lags[:, None])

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
        self._weights: dict[float, Complexes] = {}  # shared with copies, which ask for the same
        self.size = len(response)
        self.order = max(3 + len(g.b) for _, g in self._paths)
        """The longest delay, in samples, which sets how fast F can ripple."""
        self.resonances = sorted(each.resonance for each in gains.qs_sections + gains.qf_sections)
        """The angles of the sections' poles, near which F changes within a very short span."""

    @staticmethod
    def on(gains: GainSet, machine: RingPlane) -> "Loop":
        """These gains with `machine` as the plant, and with its own devices if they differ."""
        bpms, correctors = gains.selection.bpms, gains.selection.correctors
        loop = Loop(gains, machine.block(gains.selection), machine.dynamics.plants)
        loop.scale = machine.scale[correctors]
        if (devices := machine.devices) is None:
            return loop

        def plant(angle: float) -> tuple[Complexes, Complexes]:
            at = np.array([angle])
            b, h = devices.bpms(at)[bpms], devices.correctors(at)[correctors, 0]
            return b * devices.beam(machine.response, angle)[np.ix_(bpms, correctors)] * h, h

        loop.resonances = sorted([*loop.resonances, *devices.resonances])
        return GeneralLoop(loop, plant)

    @property
    def modes(self) -> Floats:
        """All the left singular vectors of the plant in its own units, strongest first."""
        return orbit_modes(self.R / self.scale)

    def corrector_responses(self, angle: float) -> Complexes:
        """From each output to its field."""
        return self._by_corrector([lag(np.exp(1j * angle)) for lag in self.lags])

    def plant(self, angle: float) -> Complexes:
        """P."""
        return np.asarray(self.R * self.corrector_responses(angle))

    def with_gains(self, factors: Floats) -> Self:
        """The same loop with each corrector stronger by its factor."""
        other, response = copy.copy(self), self.R * factors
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
        if angle not in self._weights:
            z = np.exp(1j * angle)
            self._weights[angle] = np.array([q(z) * g(z) for q, g in self._paths])
        return self._weights[angle]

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
        return self.combine(self.weights(angle) * _MODEL_ONLY, 1.0, dtype)

    def numerator(self, block: str, angle: float) -> Complexes:
        """The block of `Response` that has this name, times F, in single precision."""
        if block == "S":
            return self.without_plant(angle, np.complex64)
        factors, slow = self._by_corrector([q(np.exp(1j * angle)) for q in self.q]), len(self.K[0])
        if block == "magnets":
            factors *= self.corrector_responses(angle)
        rows = {"slow": slice(slow), "fast": slice(slow, None), "magnets": slice(None)}
        by_row = factors.astype(np.complex64)[rows[block], None]
        return np.asarray(by_row * self._single_K[rows[block]])

    def slope(self, angle: float) -> Complexes:
        """dF / d(angle)."""
        return self.combine(self._weight_slopes(angle))

    def response(self, angle: float, dtype: Any = np.complex128) -> Response:
        inverse = Inverse(self.difference(angle)).formed()
        return Response(self, angle, np.ascontiguousarray(inverse, dtype))

    def _weight_slopes(self, angle: float) -> Complexes:
        z = np.exp(1j * angle)
        return np.array([q.slope(z) * g(z) + q(z) * g.slope(z) for q, g in self._paths])

    def _by_corrector(self, by_array: list[complex]) -> Complexes:
        return np.repeat(np.array(by_array, complex), [len(K) for K in self.K])

    def _products(self, response: Any) -> list[Any]:
        parts = np.hsplit(response, [len(self.K[0])])
        return [part @ K for part, K in zip(parts, self.K, strict=True)]


class GeneralLoop(Loop):
    """A loop on any plant that gives a response at a frequency. F then takes a matrix product.

    `R` and `lags` are still those of the `uniform` loop: the static matrix, and typical devices.
    """

    def __init__(self, uniform: Loop, plant: Plant) -> None:
        vars(self).update(vars(uniform))
        self._plant = lru_cache(2)(plant)

    def corrector_responses(self, angle: float) -> Complexes:
        return self._plant(angle)[1]

    def plant(self, angle: float) -> Complexes:
        return self._plant(angle)[0]

    def plant_terms(self, angle: float) -> list[Complexes]:
        """What the first two `terms` would have to be, to give F at this angle."""
        return self._products(self.plant(angle) / super().corrector_responses(angle))

    def with_gains(self, factors: Floats) -> Self:
        def plant(angle: float) -> tuple[Complexes, Complexes]:
            return self.plant(angle) * factors, self.corrector_responses(angle)

        return type(self)(super().with_gains(factors), plant)

    def in_basis(self, basis: Floats) -> Self:
        def plant(angle: float) -> tuple[Complexes, Complexes]:
            return real_product(basis.T, self.plant(angle)), self.corrector_responses(angle)

        return type(self)(super().in_basis(basis), plant)

    def difference(self, angle: float) -> Complexes:
        q = self._by_corrector([q(np.exp(1j * angle)) for q in self.q])
        return self.without_plant(angle) + self._times_gains(self.plant(angle) * q)

    def slope(self, angle: float) -> Complexes:
        z, P = np.exp(1j * angle), self.plant(angle)
        q, dq = map(self._by_corrector, ([q(z) for q in self.q], [q.slope(z) for q in self.q]))
        dP = (self.plant(angle + _SLOPE_STEP) - P) / _SLOPE_STEP
        model = self.combine(self._weight_slopes(angle) * _MODEL_ONLY)
        return model + self._times_gains(dP * q + P * dq)

    def _times_gains(self, matrix: Complexes) -> Complexes:
        return real_product(np.vstack(self.K).T, matrix.T).T
