"""The keys of a beamline."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, model_validator

from .values import Numbers, Table

LEAST_BASELINE_M = 0.01  # no two BPMs are closer, so less is a mistake of units


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_+\-]+", text):
        raise ValueError(f"{text!r} cannot be part of a PV's name: use letters, digits and _ + -")
    return text


def _by_plane(value: object) -> object:
    if isinstance(value, list) and len(value) == 2:
        return dict(zip("xy", value, strict=True))
    if not isinstance(value, dict):
        raise ValueError("must be for x and y, as in [120, 4] or { y = 4 }")
    return value


class ByPlane(Table):
    x: PositiveFloat | None = None
    y: PositiveFloat | None = None


class Beamline(Table):
    """A source point in a drift between two BPMs."""

    name: Annotated[str, AfterValidator(_name)]
    """The beamline's name, which is `NAME` in its PVs."""
    bpms: Numbers
    """The two BPMs on either side of the source, with no magnet between."""
    distances_m: list[float] = Field(min_length=2, max_length=2)
    """The distance from the source to each of the two BPMs."""
    size_um: Annotated[ByPlane, BeforeValidator(_by_plane)] | None = None
    """The RMS beam size at the source, as `[x, y]` or `{ y = 4 }`."""
    divergence_urad: Annotated[ByPlane, BeforeValidator(_by_plane)] | None = None
    """The RMS divergence at the source, in the same form as `size_um`."""
    limit_percent: PositiveFloat = 10.0
    """The share of either at which `FRACTION` goes MAJOR."""

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        if len(self.bpms) != 2:
            raise ValueError(f"{self.name} needs two bpms, not {len(self.bpms)}")
        if max(self.distances_m) < 0:  # one may be negative, as a position along the ring
            raise ValueError(f"{self.name}: distances_m puts both BPMs before the source")
        if sum(map(abs, self.distances_m)) < LEAST_BASELINE_M:
            raise ValueError(f"{self.name}: distances_m puts both BPMs in one place")
        return self

    def beam(self, plane: str) -> tuple[float | None, float | None]:
        """The size in µm and the divergence in µrad."""
        size, divergence = self.size_um or ByPlane(), self.divergence_urad or ByPlane()
        return getattr(size, plane), getattr(divergence, plane)
