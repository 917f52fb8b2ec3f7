"""The scalar filters: mid-ranging q for each array, and each array's model g."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..arrays import Complexes, Floats
from ..config import FullTuning
from ..machine import ArrayDynamics, Dynamics, Filter, Parallel, hold_pole, lag
from .lines import line_angles, line_sections

LONGEST_DELAY = 62  # that the runtime's model can hold


@dataclass(frozen=True, eq=False)
class ControllerFilters:
    """As a gain set has them."""

    qs: Filter
    qf: Filter
    gs: Filter
    gf: Filter
    qs_sections: tuple[Filter, ...] = ()
    qf_sections: tuple[Filter, ...] = ()

    def models(self, angles: Floats) -> Complexes:
        """Slow and fast, by angles, with the sample after which a model's output is used."""
        return np.asarray([self.gs.over(angles), self.gf.over(angles)] * np.exp(-1j * angles))

    def outputs(self, angles: Floats) -> Complexes:
        """Each array's whole q, likewise."""
        parts = (self.qs, *self.qs_sections), (self.qf, *self.qf_sections)
        return np.array([Parallel(each).over(angles) for each in parts])


def design_filters(
    dynamics: Dynamics, tuning: FullTuning, two_arrays: bool, weakest: float
) -> ControllerFilters:
    """A single array runs at `bandwidth_hz` and carries the lines itself, and its qf is zero.

    `weakest` is the least γ of the modes.
    """
    filters, rate_hz = _plain_filters(dynamics, tuning, two_arrays), dynamics.sample_rate_hz
    if not tuning.lines:
        return filters
    angles = line_angles(tuning.lines, rate_hz)
    models = filters.models(angles)
    T = (models * filters.outputs(angles)).sum(axis=0)
    sections = line_sections(tuning, rate_hz, T, models[int(two_arrays)], weakest, two_arrays)
    return (
        replace(filters, qf_sections=sections)
        if two_arrays
        else replace(filters, qs_sections=sections)
    )


def _plain_filters(dynamics: Dynamics, tuning: FullTuning, two_arrays: bool) -> ControllerFilters:
    exact, sample_rate_hz = tuning.discretisation == "exact", dynamics.sample_rate_hz
    highpass_hz = dynamics.fast.highpass_hz if two_arrays else None
    dynamics = first_order(dynamics, two_arrays)

    def inverse(bandwidth_hz: float, corrector_hz: float) -> Filter:
        """T / g for a first-order T, less the leak."""
        closed = hold_pole(bandwidth_hz, sample_rate_hz)
        if exact:
            magnet = hold_pole(corrector_hz, sample_rate_hz)
            b = (1 - closed) / (1 - magnet) * np.array([1, -magnet])
        else:
            direct = bandwidth_hz / corrector_hz
            b = np.array([direct, 1 - closed - direct])
        return Filter((1 - tuning.leak) * b, np.array([1, -closed]))

    def model(corrector_hz: float) -> Filter:
        # The model's output is used a sample later, which only `exact` allows for.
        delay = round(dynamics.delay_samples) + (not exact)
        return lag(hold_pole(corrector_hz, sample_rate_hz), delay)

    slow_hz = (two_arrays and tuning.slow_bandwidth_hz) or tuning.bandwidth_hz
    fast_corrector_hz = dynamics.fast.corrector_hz
    qf = Filter(np.zeros(3), np.array([1.0, 0, 0]))
    if two_arrays:  # the fast array does what the slow one leaves of the whole bandwidth
        whole = inverse(tuning.bandwidth_hz, fast_corrector_hz)
        slow = inverse(slow_hz, fast_corrector_hz)
        qf = Filter(
            np.convolve(whole.b, slow.a) - np.convolve(slow.b, whole.a),
            np.convolve(whole.a, slow.a),
        )
    qs = inverse(slow_hz, dynamics.slow.corrector_hz)
    gf = model(fast_corrector_hz)
    if highpass_hz:
        # The model knows of it, but qf does not invert it. If it did, the fast array would be left
        # holding a share of the static correction.
        gf = replace(dynamics, fast=replace(dynamics.fast, highpass_hz=highpass_hz)).plants[1]
        gf = Filter(gf.b[exact:], gf.a)
    return ControllerFilters(qs, qf, model(dynamics.slow.corrector_hz), gf)


@lru_cache(8)  # TUNE designs thousands of filters for one machine
def first_order(dynamics: Dynamics, two_arrays: bool) -> Dynamics:
    """The nearest dynamics with one lag for each array and one whole delay, as the DSP models.

    The array that acts at high frequencies gives half of its shorter lag to the delay, which is
    Skogestad's half rule. Each array's one lag then takes what is left of its mean delay, so the
    model's phase is the plant's at low frequencies. A high-pass is left out.
    """
    dynamics = replace(dynamics, fast=replace(dynamics.fast, highpass_hz=None))
    rate_hz, arrays = dynamics.sample_rate_hz, (dynamics.slow, dynamics.fast)
    leading = arrays[two_arrays].corners_hz
    shorter = rate_hz / (2 * math.pi * max(leading)) if len(leading) > 1 else 0.0
    delay = min(round(dynamics.delay_samples + shorter / 2), LONGEST_DELAY)

    def one_lag(array: ArrayDynamics, plant: Filter) -> ArrayDynamics:
        if array.chamber_hz is None and delay == dynamics.delay_samples:
            return array
        # A held lag's mean delay is 1 / (1 - pole) samples, so it cannot be less than one.
        samples = max(-plant.slope(1).imag - delay, 1.001)
        return ArrayDynamics(-math.log1p(-1 / samples) * rate_hz / (2 * math.pi))

    return Dynamics(rate_hz, delay, *map(one_lag, arrays, dynamics.plants))
