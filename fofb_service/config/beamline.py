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
    """Each of these tables describes one beamline, whose source lies in a drift between two BPMs.

    The IOC works out the motion of the source's position and angle from those two BPMs, and serves
    it as the `BEAMLINE:` PVs.
    """

    name: Annotated[str, AfterValidator(_name)]
    """The beamline's name, which takes the place of `NAME` in its PVs. It may have letters, digits
    and the characters `_ + -`."""
    bpms: Numbers
    """The numbers of the two BPMs on either side of the source. No magnet may lie between them."""
    distances_m: list[float] = Field(min_length=2, max_length=2)
    """The distances from the source to each of the two BPMs, in metres."""
    size_um: Annotated[ByPlane, BeforeValidator(_by_plane)] | None = None
    """The RMS beam size at the source in µm, as `[x, y]`, or for one plane as `{ y = 4 }`. Without
    it, the beamline's `FRACTION` PV leaves out the position."""
    divergence_urad: Annotated[ByPlane, BeforeValidator(_by_plane)] | None = None
    """The RMS divergence at the source in µrad, in the same form as `size_um`. Without it, the
    beamline's `FRACTION` PV leaves out the angle."""
    limit_percent: PositiveFloat = 10.0
    """The motion at which the beamline's `FRACTION` PV goes MAJOR, as a percentage of the beam's
    size or divergence."""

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
        """Return the beam's size in µm and its divergence in µrad, or None where one is not
        given."""
        size, divergence = self.size_um or ByPlane(), self.divergence_urad or ByPlane()
        return getattr(size, plane), getattr(divergence, plane)
