"""The plant, from the correctors' outputs to the BPMs' readings, as a response at a frequency."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Complexes, Floats, real_product
from ..machine import Filter, RingPlane, Selection, orbit_modes


class Devices(NamedTuple):
    """This tuple says how the devices differ from their array's typical one, at one frequency."""

    deviation: Complexes
    """The deviation D, as BPMs x correctors in mm/A."""
    fields: Complexes
    """Each corrector's own response from its output to its field."""


@dataclass(frozen=True, eq=False)
class Plant:
    """The response P(ω) = [Rs gs(ω)  Rf gf(ω)] + D(ω), at a frequency ω in radians per sample.

    Each g is the dynamics of an array's typical corrector. The deviation D holds all the rest, so
    any linear plant has this form. Where the devices are alike there is no D, and a loop on the
    plant is much cheaper to work out.
    """

    R: Floats
    """The static matrix [Rs Rf], as BPMs x correctors in mm/A."""
    lags: tuple[Filter, ...]
    """Each array's g, with its delay."""
    counts: tuple[int, ...]
    """The number of columns that belong to each array."""
    scale: Floats | float = 1.0
    """The number of mm/A in one of the matrix's own units, for each corrector."""
    devices: Callable[[float], Devices] | None = None
    resonances: tuple[float, ...] = ()
    """The frequencies of any resonances in D that are so narrow that a sweep could step over
    them."""

    @classmethod
    def of(cls, machine: RingPlane, selection: Selection) -> Self:
        """Build the plant of a machine's selected devices, with their own dynamics if known."""
        bpms, correctors = selection.bpms, selection.correctors
        scale = machine.scale[correctors]
        typical = cls(machine.block(selection), machine.dynamics.plants, selection.counts, scale)
        if (own := machine.devices) is None:
            return typical

        def devices(omega: float) -> Devices:
            at = np.array([omega])
            b, h = own.bpms(at)[bpms], own.correctors(at)[correctors, 0]
            P = b * own.beam(machine.response, omega)[np.ix_(bpms, correctors)]
            P *= h
            P -= typical.response(omega)
            return Devices(P, h)

        return replace(typical._with_devices(devices), resonances=tuple(own.resonances))

    @property
    def modes(self) -> Floats:
        """Return all the left singular vectors of the matrix in its own units, strongest first."""
        return orbit_modes(self.R / self.scale)

    def response(self, omega: float) -> Complexes:
        """Return P(ω), as BPMs x correctors in mm/A."""
        typical, deviation = self.R * self.typical_fields(omega), self.deviation(omega)
        return np.asarray(typical if deviation is None else typical + deviation)

    def deviation(self, omega: float) -> Complexes | None:
        """Return the deviation D(ω), or None if the devices are alike."""
        return self.devices(omega).deviation if self.devices else None

    def fields(self, omega: float) -> Complexes:
        """Return each corrector's response from its output to its field."""
        return self.devices(omega).fields if self.devices else self.typical_fields(omega)

    def typical_fields(self, omega: float) -> Complexes:
        """Return, for each corrector, the response g(ω) of its array's typical corrector."""
        z = np.exp(1j * omega)
        return np.repeat(np.array([lag(z) for lag in self.lags]), self.counts)

    def with_gains(self, factors: Floats) -> Self:
        """Return the same plant with each corrector stronger by its factor."""
        return self._mapped(self.R * factors, lambda deviation: deviation * factors)

    def in_basis(self, basis: Floats) -> Self:
        """Return the same plant, with orbits as coordinates along these orthonormal columns."""
        return self._mapped(basis.T @ self.R, lambda deviation: real_product(basis.T, deviation))

    def filtered(self, ratios: Callable[[float], Complexes]) -> Self:
        """Return this plant with each corrector's response times its entry in `ratios(ω)`."""

        def devices(omega: float) -> Devices:
            ratio = ratios(omega)
            deviation = self.R * (self.typical_fields(omega) * (ratio - 1))
            if (before := self.deviation(omega)) is not None:
                deviation += before * ratio
            return Devices(deviation, self.fields(omega) * ratio)

        return self._with_devices(devices)

    def _mapped(self, R: Floats, change: Callable[[Complexes], Complexes]) -> Self:
        """Return the plant with the static matrix `R`, and with D put through `change`."""
        if (before := self.devices) is None:
            return replace(self, R=R)

        def devices(omega: float) -> Devices:
            deviation, fields = before(omega)
            return Devices(change(deviation), fields)

        return replace(self._with_devices(devices), R=R)

    def _with_devices(self, devices: Callable[[float], Devices]) -> Self:
        # A sweep asks many times for one frequency, and for the one beside it that gives the slope.
        return replace(self, devices=lru_cache(2)(devices))
