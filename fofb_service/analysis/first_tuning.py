"""A first tuning and `matrix_error` for a machine that has never had a controller."""

from dataclasses import dataclass, replace

import numpy as np

from ..config import FullTuning
from ..config.limits import Limits
from ..config.tuning import MAX_MU
from ..design import design
from ..design.controller import RANK_TOLERANCE
from ..machine import RingPlane
from .figures import LEAST_TOLERANCE, Figures, failures
from .gate import analyse

GAIN_ERROR, BANDWIDTH_ERROR = 0.02, 0.1
"""The RMS fractions by which the gains and bandwidths of unmeasured correctors are taken to
differ."""
ROBUST_PEAK_DB = 6.0
NEARLY_ROBUST_DB = 9.0  # close enough to the aim that the largest μ is worth its slowness
# Of the square of the median singular value: from 91 % of the bandwidth in that mode, to 3 %.
_MU_STEPS = (0.1, 1.0, 3.0, 10.0, 30.0)
# The shares of the starting bandwidths that are tried, until some μ passes the gate.
_BANDWIDTH_SHARES = (1.0, 0.7, 0.5, 0.25)
_OUTLIER = 10  # a singular value this many times the third largest stands apart from the rest


@dataclass(frozen=True)
class FirstTuning:
    """A tuning that was tried, and what the gate made of it."""

    tuning: FullTuning
    matrix_error: float
    figures: Figures
    failures: list[str]
    """The reasons for which the gate refuses the tuning. The list is empty if it passes."""

    def peaks_below(self, limit_db: float) -> bool:
        peak_db = self.figures.robust_peak_db
        return peak_db is not None and peak_db <= limit_db


def first_tuning(machine: RingPlane, tuning: FullTuning, limits: Limits) -> FirstTuning:
    """Find the least μ that meets `limits`, and keeps the peak of S low with unlike correctors.

    The correctors are taken to differ by GAIN_ERROR and BANDWIDTH_ERROR.

    Where no μ comes near that, slowing the loop buys too little, and the least that is stable with
    those errors is taken. Low-alpha optics are so: their dispersive mode is a thousand times the
    rest. For the same reason, `matrix_error` is 1 % of the matrix without such a mode.

    If no μ meets the limits, the bandwidths of `tuning` are lowered. If that does not help either,
    the result has the bandwidths as they were given, and its `failures` say what is wrong.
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
    mus = [min(_one_digit(step * np.median(sigma) ** 2), MAX_MU) for step in _MU_STEPS]
    refused = []
    for share in _BANDWIDTH_SHARES:
        best = _best_mu(machine, _slowed(tuning, share), limits, mus)
        if not best.failures:
            return best
        refused.append(best)
    return refused[0]


def three_digits(value: float) -> float:
    """Round a setting to as many significant digits as are worth writing in a configuration."""
    return float(f"{value:.3g}")


def _slowed(tuning: FullTuning, share: float) -> FullTuning:
    bandwidths = {key: getattr(tuning, key) for key in ("bandwidth_hz", "slow_bandwidth_hz")}
    return tuning.model_copy(
        update={key: three_digits(share * hz) for key, hz in bandwidths.items() if hz}
    )


def _best_mu(
    machine: RingPlane, tuning: FullTuning, limits: Limits, mus: list[float]
) -> FirstTuning:
    """Choose among the rising `mus`. One that the gate refuses is taken only if all are refused."""
    tried = []
    for mu in mus:
        candidate = tuning.model_copy(update={"mu": mu})
        figures = analyse(design(machine, candidate).gains, machine).figures
        failed = failures(figures, limits, machine.matrix_error)
        tried.append(FirstTuning(candidate, machine.matrix_error, figures, failed))
        if not failed and tried[-1].peaks_below(ROBUST_PEAK_DB):
            return tried[-1]
    tried = [each for each in tried if not each.failures] or tried
    if tried[-1].peaks_below(NEARLY_ROBUST_DB):
        return tried[-1]
    return next((each for each in tried if each.peaks_below(np.inf)), tried[-1])


def _one_digit(value: float | np.floating) -> float:
    return float(f"{value:.1g}")
