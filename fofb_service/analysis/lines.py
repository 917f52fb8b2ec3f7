"""Finds the rejected line to blame when a design fails the gate."""

import math

import numpy as np

from ..design import GainSet
from ..machine import Dynamics


def costliest_line(gains: GainSet, dynamics: Dynamics, peak_hz: float | None) -> float | None:
    """Return the frequency of the line that does most to raise the peak of S, or None.

    That is the line beside which S peaks, or else the one without which a strong mode peaks least.
    """
    lines, sections = gains.tuning.lines, gains.sections
    if not lines or len(lines) != len(sections):
        return None
    beside = min(lines, key=lambda line: abs(line.hz - (peak_hz or 0)) / line.half_width_hz)
    if abs(beside.hz - (peak_hz or 0)) < 4 * beside.half_width_hz:
        return beside.hz
    omegas = np.geomspace(1e-4, math.pi, 4000)
    arrays = list(zip(gains.arrays, dynamics.responses(omegas), strict=True))
    S = 1 - sum(
        path.q.over(omegas) * plant for path, (_, plant) in zip(gains.paths, arrays, strict=True)
    )
    peaks = [
        np.abs(S + section.over(omegas) * plant).max()
        for array, plant in arrays
        for section in array.sections
    ]
    return lines[int(np.argmin(peaks))].hz if min(peaks) < np.abs(S).max() else None
