"""The closed loop of a plant and a controller, in the frequency domain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Complexes, Floats
from ..design import GainSet
from ..machine import ARRAY_NAMES, FAST, SLOW, RingPlane, Series
from .controller import Controller
from .linear import Inverse
from .plant import Plant

_SLOPE_STEP = 1e-6  # radians: far narrower than any resonance, and far above rounding


@dataclass(frozen=True, eq=False)
class Response:
    """A response is the loop's answer to a disturbance in mm, at one frequency.

    Its blocks are worked out on demand.
    """

    loop: "Loop"
    omega: float
    inverse: Complexes
    """The inverse of F."""

    @cached_property
    def S(self) -> Complexes:
        """Return the response of the BPMs, which is I - P M = W F⁻¹."""
        return self.loop.without_plant(self.omega, self.inverse.dtype) @ self.inverse

    @cached_property
    def outputs(self) -> Complexes:
        """Return the response of all the outputs in A/mm, which is M = Q F⁻¹."""
        return self.loop.controller.outputs(self.omega, self.inverse)

    @cached_property
    def magnets(self) -> Complexes:
        """The response of the magnets' currents, after their lags. Δmax is 1 over its norm."""
        lags = self.loop.plant.fields(self.omega).astype(self.inverse.dtype)
        return np.asarray(self.outputs * lags[:, None])

    def block(self, name: str) -> Complexes:
        """Return the block "S" or "magnets", or the `outputs` of the array that has this name."""
        if rows := self.loop.controller.rows.get(name):
            return self.outputs[rows]
        return self.S if name == "S" else self.magnets


class Loop:
    """A loop is a plant P under a controller Q W⁻¹, with the return difference F = W + P Q.

    Each branch of Q, and each part of the model, adds a fixed matrix to F, times a scalar filter.
    Those are the `terms` and their weights. So F takes no matrix product at a new frequency,
    unless the plant has a deviation D, which adds D Q. Frequencies are in radians per sample.
    """

    def __init__(self, plant: Plant, controller: Controller) -> None:
        self.plant, self.controller, self.size = plant, controller, len(plant.R)
        branches, model = controller.branches, controller.model
        self.terms = np.stack(controller.terms(plant.R) + [term.matrix for term in model])
        """The plant's term for each branch, and then the model's."""
        self.is_model = np.arange(len(self.terms)) >= len(branches)
        """A mask of the terms that are the model's."""
        self.ideal_terms = np.array([b.ideal for b in branches] + [t.ideal for t in model])
        """Each term's gain in a mode that is fully corrected."""
        self._filters = [
            *(Series(branch.q, plant.lags[branch.array]) for branch in branches),
            *(term.weight for term in model),
        ]
        self._weights: dict[float, Complexes] = {}
        arrays = zip(plant.lags, controller.model_taps, controller.lateness, strict=True)
        self.order = max(3 + max(len(lag.b), taps) + late for lag, taps, late in arrays)
        """The longest delay, in samples, which sets how fast F can ripple."""
        self.resonances = sorted(plant.resonances + controller.resonances)
        """The frequencies near which F changes within a very short span."""

    @classmethod
    def on(cls, gains: GainSet, machine: RingPlane) -> Self:
        """Return the loop of these gains, with `machine` as the plant."""
        return cls(Plant.of(machine, gains.selection), Controller.of(gains))

    def in_basis(self, basis: Floats) -> Self:
        """Return the same loop, with orbits as coordinates along these orthonormal columns."""
        return type(self)(self.plant.in_basis(basis), self.controller.in_basis(basis))

    def weights_over(self, omegas: Floats) -> Complexes:
        """Return the terms' weights, as terms x `omegas`."""
        return np.array([weight.over(omegas) for weight in self._filters])

    def deviation_terms(self, omega: float) -> list[Floats | Complexes]:
        """Return what D(ω) adds to each of the plant's terms, or nothing if there is no D."""
        if (D := self.plant.deviation(omega)) is None:
            return []
        return self.controller.terms(D / self.plant.typical_fields(omega))

    def return_difference(self, omega: float) -> Complexes:
        """Return the return difference F(ω) = W + P Q, as BPMs x BPMs."""
        F = self._combine(self._weights_at(omega), identity=1.0)
        if (D := self.plant.deviation(omega)) is not None:
            F += self.controller.after(D, omega)
        return F

    def slope(self, omega: float) -> Complexes:
        """Return the derivative of F by the frequency."""
        z = np.exp(1j * omega)
        dF = self._combine(np.array([weight.slope(z) for weight in self._filters]))
        if (D := self.plant.deviation(omega)) is not None:
            change = np.asarray(self.plant.deviation(omega + _SLOPE_STEP)) - D
            dF += self.controller.after(D, omega, slope=change / _SLOPE_STEP)
        return dF

    def without_plant(self, omega: float, dtype: Any = complex) -> Complexes:
        """Return W(ω), which is what the return difference F would be with no plant."""
        return np.asarray(self._combine(self._weights_at(omega) * self.is_model, 1.0), dtype)

    def numerator(self, block: str, omega: float) -> Complexes:
        """Return the `Response.block` of this name, times F, in single precision."""
        if block in ARRAY_NAMES:
            return self.controller.response(omega, ARRAY_NAMES.index(block))
        if block == "S":
            return self.without_plant(omega, np.complex64)
        fields, rows = self.plant.fields(omega), self.controller.rows.values()
        parts = [self.controller.response(omega, i, fields[own]) for i, own in enumerate(rows)]
        return np.vstack(parts) if len(parts[FAST]) else parts[SLOW]

    def response(self, omega: float, dtype: Any = np.complex128) -> Response:
        inverse = Inverse(self.return_difference(omega)).formed()
        return Response(self, omega, np.ascontiguousarray(inverse, dtype))

    def _weights_at(self, omega: float) -> Complexes:
        if omega not in self._weights:
            z = np.exp(1j * omega)
            self._weights[omega] = np.array([weight(z) for weight in self._filters])
        return self._weights[omega]

    def _combine(self, weights: Complexes, identity: float = 0.0) -> Complexes:
        """Return the weighted sum of the terms, plus that much of the identity."""
        flat, pairs = self.terms.reshape(len(weights), -1), weights.view(float).reshape(-1, 2)
        total: Complexes = (flat.T @ pairs).view(complex).reshape(self.size, -1)
        total.flat[:: self.size + 1] += identity
        return total
