"""Designs the resonant sections that reject lines. docs/explanations/tuning.md has the method."""

import math
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Complexes, Floats
from ..config import FullTuning, RejectedLine
from ..errors import FofbError
from ..machine import Filter

PARTIAL_DEPTH = 0.97
"""The depth of a line that states none, in a loop where a full null would do harm."""
_ALIAS_CLEARANCE = 2  # times the sum of two lines' half-widths: beyond it they hardly interact
_TILTS = np.radians(np.linspace(-70, 70, 281))
_POWERS = np.linspace(0, 1, 10)[:, None]
_LARGEST_COEFFICIENT = 1e3  # a section that needs more asks the magnets for the impossible


def line_sections(
    tuning: FullTuning,
    rate_hz: float,
    plain: Complexes,
    model: Complexes,
    weakest: float,
    depths: Floats,
) -> tuple[Filter, ...]:
    """Return one section for each line, to run beside the q of the array that carries them.

    `plain` is the whole loop's T without them, and `model` that array's, both at the lines.
    `weakest` is the least γ of the modes. Each section is (1 - 1/z) (c0 + c1 / z) over a pair of
    poles, so it does nothing at DC. All the c are solved together, so that at each line 1 - T
    shrinks by exactly its entry in `depths`.
    """
    lines = tuning.lines
    omegas = line_angles(lines, rate_hz)
    poles = []
    for line, omega, T in zip(lines, omegas, plain, strict=True):
        half_width = 2 * math.pi * line.half_width_hz / rate_hz
        shift = half_width * math.tan(_tilt(T, weakest))
        centre = np.clip(omega + shift, omega / 2, (omega + math.pi) / 2)
        radius = math.exp(-half_width)
        poles.append(np.array([1, -2 * radius * math.cos(centre), radius**2]))

    shapes = np.array([[1.0, -1, 0], [0, 1, -1]])
    effects = np.array([Filter(b, a).over(omegas) * model for a in poles for b in shapes]).T
    wanted = depths * (1 - tuning.leak - plain)
    c = np.linalg.lstsq(
        np.vstack([effects.real, effects.imag]), np.append(wanted.real, wanted.imag)
    )
    numerators = c[0].reshape(-1, 2) @ shapes
    if not (size := np.abs(numerators).max(axis=1)).max() < _LARGEST_COEFFICIENT:
        raise FofbError(
            f"the line at {lines[size.argmax()].hz:g} Hz cannot be rejected: the correctors hardly "
            "respond there"
        )
    return tuple(map(Filter, numerators, poles))


def line_depths(tuning: FullTuning, decimation: int, arrays_used: int) -> Floats:
    """Return each line's depth, which is its own if it states one.

    Where the fast array's fit is oblique, fully nulling its weak modes amplifies other orbits.
    With two rates the weak modes' leak does not act at a line, and what is left of 1 - T there
    takes its place.
    """
    oblique = arrays_used > 1 and tuning.input_compensator != "weighted"
    usual = PARTIAL_DEPTH if oblique or decimation > 1 else 1.0
    return np.array([line.depth or usual for line in tuning.lines])


def check_aliases(lines: tuple[RejectedLine, ...], block_rate_hz: float) -> None:
    """Refuse a line that the block rate folds onto another line, or onto itself.

    The two resonances would drive each other through the work that is done once in each block.
    That can make the loop unstable, and the gate, which leaves out aliases, would not see it.
    """
    for one, other in combinations_with_replacement(lines, 2):
        clearance_hz = _ALIAS_CLEARANCE * (one.half_width_hz + other.half_width_hz)
        for hz in (one.hz + other.hz, abs(one.hz - other.hz)):
            if abs(hz - max(round(hz / block_rate_hz), 1) * block_rate_hz) < clearance_hz:
                target = "itself" if one is other else f"the line at {other.hz:g} Hz"
                raise FofbError(
                    f"the block rate ({block_rate_hz:g} Hz) folds the line at {one.hz:g} Hz onto "
                    f"{target}: lower slow_decimation, or narrow or drop a line"
                )


def line_angles(lines: tuple[RejectedLine, ...], rate_hz: float) -> Floats:
    """Return the lines' frequencies, in radians per sample."""
    return np.array([2 * math.pi * line.hz / rate_hz for line in lines])


def _tilt(T: complex, weakest: float) -> float:
    """Return the angle whose tangent is the poles' distance above the line, in half-widths.

    Beside a narrow line, the S of a mode is its S without the section, times a circle through 0
    and 1. That peaks at 1 / cos of its tilt. A weak mode sees the loop's phase turned by that of
    1 - T, so no one tilt suits all, and this one makes the highest of the peaks least.
    """
    gamma = max(weakest, 1e-3) ** _POWERS
    return_difference = 1 + (gamma - 1) * T
    # Tilted by a right angle or more, a mode would be unstable.
    cosines = np.maximum(np.cos(_TILTS + np.angle(return_difference)), 1e-9)
    return float(_TILTS[(np.abs((1 - T) / return_difference) / cosines).max(axis=0).argmin()])
