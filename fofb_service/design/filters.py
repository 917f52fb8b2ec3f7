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
_IDLE = Filter(np.zeros(3), np.array([1.0, 0, 0]))
"""The q of an array that is not used."""


@dataclass(frozen=True, eq=False)
class ControllerFilters:
    """The filters that the controller runs for each corrector of one array."""

    q: Filter
    g: Filter
    """The model of the array's dynamics. The controller uses its output one sample later."""
    sections: tuple[Filter, ...] = ()
    """Second-order sections whose outputs add to that of `q`."""

    @property
    def whole_q(self) -> Parallel:
        """The sum of `q` and the sections."""
        return Parallel((self.q, *self.sections))

    def model_over(self, angles: Floats) -> Complexes:
        """The response of g / z, which is the model as the loop sees it."""
        return np.asarray(self.g.over(angles) * np.exp(-1j * angles))


def design_filters(
    dynamics: Dynamics, tuning: FullTuning, arrays_used: int, weakest: float
) -> tuple[ControllerFilters, ...]:
    """Design every array's filters, for a loop that uses the first `arrays_used` of them.

    The fastest array that is used takes the loop up to `bandwidth_hz`, and carries the lines.
    `weakest` is the least γ of the modes.
    """
    filters, rate_hz = _plain_filters(dynamics, tuning, arrays_used), dynamics.sample_rate_hz
    if tuning.lines:
        angles, carrier = line_angles(tuning.lines, rate_hz), arrays_used - 1
        models = np.array([each.model_over(angles) for each in filters])
        T = (models * np.array([each.whole_q.over(angles) for each in filters])).sum(axis=0)
        sections = line_sections(tuning, rate_hz, T, models[carrier], weakest, arrays_used > 1)
        filters[carrier] = replace(filters[carrier], sections=sections)
    return tuple(filters)


def _plain_filters(
    dynamics: Dynamics, tuning: FullTuning, arrays_used: int
) -> list[ControllerFilters]:
    """Each array's q and g, before any sections are added for lines."""
    exact, sample_rate_hz = tuning.discretisation == "exact", dynamics.sample_rate_hz
    bandwidths_hz = [tuning.slow_bandwidth_hz or tuning.bandwidth_hz, tuning.bandwidth_hz]
    bandwidths_hz = bandwidths_hz[-arrays_used:]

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

    def mid_ranging(index: int, corrector_hz: float) -> Filter:
        """The q with which an array does what the slower one leaves of its bandwidth."""
        whole = inverse(bandwidths_hz[index], corrector_hz)
        if not index:
            return whole
        slower = inverse(bandwidths_hz[index - 1], corrector_hz)
        return Filter(
            np.convolve(whole.b, slower.a) - np.convolve(slower.b, whole.a),
            np.convolve(whole.a, slower.a),
        )

    def model(array: ArrayDynamics, highpass_hz: float | None) -> Filter:
        """The model's output is used a sample later, which only `exact` allows for.

        The model knows of a high-pass, but q does not invert it. If it did, the array would be
        left holding a share of the static correction.
        """
        if highpass_hz:
            held = replace(array, highpass_hz=highpass_hz).held(sample_rate_hz)
            return Filter(held.b[exact:], held.a)
        delay = round(array.delay_samples) + (not exact)
        return lag(hold_pole(array.corrector_hz, sample_rate_hz), delay)

    return [
        ControllerFilters(
            mid_ranging(i, array.corrector_hz), model(array, dynamics.arrays[i].highpass_hz)
        )
        if i < arrays_used
        else ControllerFilters(_IDLE, model(array, None))
        for i, array in enumerate(first_order(dynamics, arrays_used))
    ]


@lru_cache(8)  # TUNE designs thousands of filters for one machine
def first_order(dynamics: Dynamics, arrays_used: int) -> tuple[ArrayDynamics, ...]:
    """The nearest dynamics with one lag for each array and one whole delay, as the DSP models.

    The array that acts at high frequencies gives half of its shorter lag to the delay, which is
    Skogestad's half rule. Each array's one lag then takes what is left of its mean delay, so the
    model's phase is the plant's at low frequencies. A high-pass is left out.
    """
    rate_hz, leading = dynamics.sample_rate_hz, dynamics.arrays[arrays_used - 1].corners_hz
    shorter = rate_hz / (2 * math.pi * max(leading)) if len(leading) > 1 else 0.0
    delay = min(round(dynamics.delay_samples + shorter / 2), LONGEST_DELAY)

    def one_lag(array: ArrayDynamics) -> ArrayDynamics:
        if array.chamber_hz is None and delay == array.delay_samples:
            return array
        # A held lag's mean delay is 1 / (1 - pole) samples, so it cannot be less than one.
        samples = max(-array.held(rate_hz).slope(1).imag - delay, 1.001)
        corrector_hz = -math.log1p(-1 / samples) * rate_hz / (2 * math.pi)
        return ArrayDynamics(delay_samples=delay, corrector_hz=corrector_hz)

    return tuple(one_lag(replace(array, highpass_hz=None)) for array in dynamics.arrays)
