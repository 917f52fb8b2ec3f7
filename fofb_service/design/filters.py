"""The scalar filters: mid-ranging q for each array, and each array's model g."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..config import FullTuning
from ..machine import (
    SLOW,
    ArrayDynamics,
    Dynamics,
    Filter,
    Parallel,
    Series,
    Transfer,
    constant,
    hold_pole,
    lag,
)
from .blocks import BLOCKS_LATE, BlockRate, MeanAndHold, at_block_rate, block_means
from .lines import check_aliases, line_angles, line_depths, line_sections

SHORT_DELAY = 62
"""The longest delay, in samples, that every runtime's model holds. An array whose own delay is no
longer is modelled within it."""
LONGEST_DELAY = 1022  # that the present runtime's model holds, with the sample that `zoh` adds
_IDLE = Filter(np.zeros(3), np.array([1.0, 0, 0]))
"""The q of an array that is not used."""
_ONE_SAMPLE = Filter(np.array([0.0, 1]), np.ones(1))


@dataclass(frozen=True, eq=False)
class ControllerFilters:
    """The filters that the controller runs for each corrector of one array."""

    q: Filter
    """The array's control filter. With two rates, the slow one of two arrays has its q in powers of
    z^-N."""
    g: Filter
    """The model of the array's dynamics. The controller uses its output one sample later."""
    sections: tuple[Filter, ...] = ()
    """Second-order sections whose outputs add to that of `q`."""

    @property
    def whole_q(self) -> Parallel:
        """Return the sum of `q` and the sections."""
        return Parallel((self.q, *self.sections))

    @property
    def model(self) -> Series:
        """Return g / z, which is the model as the loop sees it."""
        return Series(self.g, _ONE_SAMPLE)


class Path(NamedTuple):
    """A path gives one array's filters as responses at the full rate, whatever their own rate."""

    q: Transfer
    """The response from the error to the outputs, with any resonant sections."""
    model: Transfer
    """The response from the outputs to the model's orbit that the fastest array is given."""


def paths_of(
    filters: Sequence[ControllerFilters], decimation: int, arrays_used: int
) -> tuple[Path, ...]:
    """Return each array's responses, in a loop that uses the first `arrays_used` of these filters.

    With two rates and two arrays, the slow q is H qs(z^N), and the fast array is given the slow
    model's mean over each block, Gs(z^N). The slow array's own model and its plant are averaged
    alike, so its own loop has g / z in place of Gs. That difference, r = H qs (g / z - Gs), is a
    few hundredths, and is taken into the slow q as the factor 1 + r.
    """
    paths = [Path(each.whole_q, each.model) for each in filters]
    if decimation > 1 and arrays_used > 1:
        q = Series(MeanAndHold(decimation), BlockRate(filters[SLOW].q, decimation))
        means = BlockRate(block_means(filters[SLOW].g, decimation), decimation)
        r = Series(q, Parallel((filters[SLOW].model, Series(constant(-1), means))))
        paths[SLOW] = Path(Series(q, Parallel((constant(1), r))), means)
    return tuple(paths)


def design_filters(
    dynamics: Dynamics, tuning: FullTuning, arrays_used: int, weakest: float
) -> tuple[ControllerFilters, ...]:
    """Design every array's filters, for a loop that uses the first `arrays_used` of them.

    The fastest array that is used takes the loop up to `bandwidth_hz`, and carries the lines.
    `weakest` is the least γ of the modes.
    """
    filters, rate_hz = _plain_filters(dynamics, tuning, arrays_used), dynamics.sample_rate_hz
    if dynamics.decimation > 1:
        check_aliases(tuning.lines, rate_hz / dynamics.decimation)
    if tuning.lines:
        omegas, carrier = line_angles(tuning.lines, rate_hz), arrays_used - 1
        paths = paths_of(filters, dynamics.decimation, arrays_used)
        models = np.array([path.model.over(omegas) for path in paths])
        T = (models * np.array([path.q.over(omegas) for path in paths])).sum(axis=0)
        depths = line_depths(tuning, dynamics.decimation, arrays_used)
        sections = line_sections(tuning, rate_hz, T, models[carrier], weakest, depths)
        filters[carrier] = replace(filters[carrier], sections=sections)
    return tuple(filters)


def _plain_filters(
    dynamics: Dynamics, tuning: FullTuning, arrays_used: int
) -> list[ControllerFilters]:
    """Return each array's q and g, before any sections are added for lines."""
    exact, sample_rate_hz = tuning.discretisation == "exact", dynamics.sample_rate_hz
    bandwidths_hz = [tuning.slow_bandwidth_hz or tuning.bandwidth_hz, tuning.bandwidth_hz]
    bandwidths_hz, arrays = bandwidths_hz[-arrays_used:], first_order(dynamics, arrays_used)
    block = dynamics.decimation if arrays_used > 1 else 1  # the samples between slow outputs

    def inverse(bandwidth_hz: float, corrector_hz: float) -> Filter:
        """Return the filter T / g for a first-order closed loop T, scaled by 1 - leak."""
        closed = hold_pole(bandwidth_hz, sample_rate_hz)
        if exact:
            magnet = hold_pole(corrector_hz, sample_rate_hz)
            b = (1 - closed) / (1 - magnet) * np.array([1, -magnet])
        else:
            direct = bandwidth_hz / corrector_hz
            b = np.array([direct, 1 - closed - direct])
        return Filter((1 - tuning.leak) * b, np.array([1, -closed]))

    def mid_ranging(index: int, corrector_hz: float) -> Filter:
        """Return the q with which an array does what the slower one leaves of its bandwidth.

        That is (T - z^-D T_slower) / g, where the slower array acts D samples later than this one.
        One that acts sooner cannot be cancelled in time. It is taken as D = 0, and then helps.
        """
        whole = inverse(bandwidths_hz[index], corrector_hz)
        if not index:
            return at_block_rate(whole, block) if block > 1 else whole
        slower = inverse(bandwidths_hz[index - 1], corrector_hz)
        later = round(arrays[index - 1].delay_samples - arrays[index].delay_samples)
        later = max(later + (BLOCKS_LATE * block if block > 1 else 0), 0)
        b = np.zeros(later + 3)
        b[:3] = np.convolve(whole.b, slower.a)
        b[later:] -= np.convolve(slower.b, whole.a)
        return Filter(b, np.convolve(whole.a, slower.a))

    def model(array: ArrayDynamics, highpass_hz: float | None) -> Filter:
        """Return the array's model g.

        Its output is used a sample later, which only `exact` allows for.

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
        for i, array in enumerate(arrays)
    ]


@lru_cache(8)  # TUNE designs thousands of filters for one machine
def first_order(dynamics: Dynamics, arrays_used: int) -> tuple[ArrayDynamics, ...]:
    """Reduce each array's dynamics to one lag and one whole delay, as the DSP models them.

    The array that acts at high frequencies gives half of its shorter lag to every delay, which is
    Skogestad's half rule. Each array's one lag then takes what is left of its mean delay, so the
    model's phase is the plant's at low frequencies. A high-pass is left out. An array that is not
    used takes the delay of one that is, so that it asks nothing more of the runtime.
    """
    rate_hz, leading = dynamics.sample_rate_hz, dynamics.arrays[arrays_used - 1]
    corners_hz = leading.corners_hz
    shorter = rate_hz / (2 * math.pi * max(corners_hz)) if len(corners_hz) > 1 else 0.0

    def one_lag(array: ArrayDynamics) -> ArrayDynamics:
        longest = SHORT_DELAY if array.delay_samples <= SHORT_DELAY else LONGEST_DELAY
        delay = min(round(array.delay_samples + shorter / 2), longest)
        if array.chamber_hz is None and delay == array.delay_samples:
            return array
        # A held lag's mean delay is 1 / (1 - pole) samples, so it cannot be less than one.
        samples = max(-array.held(rate_hz).slope(1).imag - delay, 1.001)
        corrector_hz = -math.log1p(-1 / samples) * rate_hz / (2 * math.pi)
        return ArrayDynamics(delay_samples=delay, corrector_hz=corrector_hz)

    idle = [replace(a, delay_samples=leading.delay_samples) for a in dynamics.arrays[arrays_used:]]
    arrays = *dynamics.arrays[:arrays_used], *idle
    return tuple(one_lag(replace(array, highpass_hz=None)) for array in arrays)
