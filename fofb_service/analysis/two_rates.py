"""Whether two rates are what makes a design fail the gate."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ..arrays import decibels
from ..config import FullTuning
from ..design import GainSet, design_filters, element_rms
from ..errors import FofbError
from ..machine import RingPlane
from .figures import Figures
from .linear import norm
from .loop import Loop
from .stability import has_no_unstable_poles
from .trials import tolerated_error

_NOTICEABLE_DB = 0.3  # two rates that suit a ring cost less than this


def one_rate_is_better(
    gains: GainSet, machine: RingPlane, figures: Figures, exposed: Iterable[float]
) -> bool:
    """Whether the same matrices and tuning would do clearly better with one rate.

    `figures` are those of `gains`, and `exposed` has the angles that set their `matrix_tolerance`.
    Better means stable where these gains are not, tolerant of `matrix_error` where they are not,
    or with a lower S at the frequency of either of their peaks.
    """
    if gains.decimation == 1:
        return False
    try:
        loop = Loop.on(_at_one_rate(gains, machine), machine)
    except FofbError:  # a line that cannot be rejected at any rate
        return False
    if not figures.stable:
        return has_no_unstable_poles(loop)
    tolerance, error = figures.matrix_tolerance, machine.matrix_error
    if tolerance is not None and tolerance < error:
        return tolerated_error(loop, exposed) >= error * element_rms(machine)
    per_hz = 2 * math.pi / machine.sample_rate_hz
    peaks = (figures.peak_db, figures.peak_hz), (figures.low_peak_db, figures.low_peak_hz)
    return any(
        decibels(norm(loop.response(per_hz * (hz or 0)).S)) < (db or 0) - _NOTICEABLE_DB
        for db, hz in peaks
    )


def _at_one_rate(gains: GainSet, machine: RingPlane) -> GainSet:
    """The same matrices, with the usual filters for one rate."""
    dynamics, tuning = replace(machine.dynamics, decimation=1), FullTuning(**dict(gains.tuning))
    filters = design_filters(dynamics, tuning, gains.arrays_used, weakest=0.0)
    arrays = (replace(own, **vars(new)) for own, new in zip(gains.arrays, filters, strict=True))
    return GainSet(gains.tuning, gains.selection, tuple(arrays))
