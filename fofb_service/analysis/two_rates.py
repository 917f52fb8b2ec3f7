"""Finds out whether running at two rates is what makes a design fail the gate."""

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


def with_cost_of_two_rates(
    figures: Figures, gains: GainSet, machine: RingPlane, exposed: Iterable[float]
) -> Figures:
    """Return the `figures` of these gains, with those that compare the same matrices at one rate.

    `exposed` has the frequencies that set the gains' `matrix_tolerance`.
    """
    if gains.decimation == 1:
        return figures
    try:
        loop = Loop.on(_at_one_rate(gains, machine), machine)
    except FofbError:  # a line that cannot be rejected at any rate
        return figures
    if not figures.stable:
        return replace(figures, better_at_one_rate=has_no_unstable_poles(loop))
    tolerance, error = figures.matrix_tolerance, machine.matrix_error
    fragile = tolerance is not None and tolerance < error
    cured = fragile and tolerated_error(loop, exposed) >= error * element_rms(machine)
    per_hz = 2 * math.pi / machine.sample_rate_hz
    peaks = (figures.peak_db, figures.peak_hz), (figures.low_peak_db, figures.low_peak_hz)
    costs = ((db or 0) - decibels(norm(loop.response(per_hz * (hz or 0)).S)) for db, hz in peaks)
    return replace(figures, better_at_one_rate=cured, two_rate_cost_db=max(costs))


def _at_one_rate(gains: GainSet, machine: RingPlane) -> GainSet:
    """Return the same matrices, with the usual filters for one rate."""
    dynamics, tuning = replace(machine.dynamics, decimation=1), FullTuning(**dict(gains.tuning))
    filters = design_filters(dynamics, tuning, gains.arrays_used, weakest=0.0)
    arrays = (replace(own, **vars(new)) for own, new in zip(gains.arrays, filters, strict=True))
    return GainSet(gains.tuning, gains.selection, tuple(arrays))
