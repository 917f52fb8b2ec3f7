"""A first μ and `matrix_error` for a machine that has never had a controller."""

from dataclasses import dataclass, replace

import numpy as np

from ..config import FullTuning
from ..config.tuning import MAX_MU
from ..design import design
from ..design.controller import RANK_TOLERANCE
from ..machine import RingPlane
from .figures import LEAST_TOLERANCE, Figures
from .gate import analyse

GAIN_ERROR, BANDWIDTH_ERROR = 0.02, 0.1
"""How much correctors that have never been measured are taken to differ."""
ROBUST_PEAK_DB = 6.0
NEARLY_ROBUST_DB = 9.0  # close enough to the aim that the largest μ is worth its slowness
# Of the square of the median singular value: from 91 % of the bandwidth in that mode, to 3 %.
_MU_STEPS = (0.1, 1.0, 3.0, 10.0, 30.0)
_OUTLIER = 10  # a singular value this many times the third largest stands apart from the rest


@dataclass(frozen=True)
class FirstTuning:
    mu: float
    matrix_error: float
    figures: Figures

    def peaks_below(self, limit_db: float) -> bool:
        peak_db = self.figures.robust_peak_db
        return peak_db is not None and peak_db <= limit_db


def first_tuning(machine: RingPlane, tuning: FullTuning) -> FirstTuning:
    """The least μ that keeps the peak of S low with GAIN_ERROR and BANDWIDTH_ERROR.

    Where no μ comes near that, slowing the loop buys too little, and the least that is stable with
    those errors is taken. Low-alpha optics are so: their dispersive mode is a thousand times the
    rest. For the same reason, `matrix_error` is 1 % of the matrix without such a mode.
    """
    selection, _ = machine.select()
    block = machine.block(selection) / machine.scale[selection.correctors]
    sigma = np.linalg.svd(block, compute_uv=False)
    sigma = sigma[sigma > RANK_TOLERANCE * sigma[0]]
    ordinary = np.minimum(sigma, _OUTLIER * sigma[:3][-1])
    matrix_error = _one_digit(LEAST_TOLERANCE * np.linalg.norm(ordinary) / np.linalg.norm(sigma))
    machine = replace(
        machine, matrix_error=matrix_error, gain_error=GAIN_ERROR, bandwidth_error=BANDWIDTH_ERROR
    )
    tried = []
    for step in _MU_STEPS:
        mu = min(_one_digit(step * np.median(sigma) ** 2), MAX_MU)
        gains = design(machine, tuning.model_copy(update={"mu": mu})).gains
        tried.append(FirstTuning(mu, matrix_error, analyse(gains, machine).figures))
        if tried[-1].peaks_below(ROBUST_PEAK_DB):
            return tried[-1]
    if tried[-1].peaks_below(NEARLY_ROBUST_DB):
        return tried[-1]
    return next((each for each in tried if each.peaks_below(np.inf)), tried[-1])


def _one_digit(value: float | np.floating) -> float:
    return float(f"{value:.1g}")
