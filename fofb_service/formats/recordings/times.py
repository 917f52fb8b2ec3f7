"""Finds the time in a table of samples, and from it the sample rate and any gaps.

The time may be a column of numbers, a timestamp in two columns (whole seconds, and a fraction), or
text such as `2026-01-05 10:00:00.001` or `0.001 s`. A column that counts the samples shows the gaps
too, but gives no rate.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ...arrays import Floats, Indices
from ...errors import FofbError
from ..clock import seconds_of
from ..units import size_in

log = logging.getLogger(__name__)

_SECONDS_NAME = re.compile(r"(?i:(tv_|epoch_?)?sec(ond)?s?(_?past_?epoch)?)")
TIME_NAME = re.compile(rf"(?i)t|time\w*|elapsed\w*|{_SECONDS_NAME.pattern}")
_FRACTION_NAME = re.compile(r"(?i)(?:tv_)?((?:nano|micro|milli)(?:s|sec(?:ond)?s?)|[num]secs?|ns)")
_COUNTER = re.compile(r"(?i)(samples?|index|idx|turns?|steps?|frames?|counter|pass|row)(\W?no\.?)?")
_FEWEST_RISES = 16  # which a BPM's noise never makes in a row
_GAP_STEPS = 1.5  # a longer step, in usual ones, has lost a sample
_MOST_GAPS = 0.01  # of the steps. More, and the times are rounded or irregular.
_NANOSECONDS = 10**9  # in a second
_FRACTIONS = (10**3, 10**6, _NANOSECONDS)  # the parts into which timestamps divide a second
_PERIODS = sorted((*_FRACTIONS, 2**8, 2**16, 2**31, 2**32))  # at which counts start again from 0
_EARLIEST_EPOCH_S = 1e8  # three years after the POSIX or the EPICS epoch


@dataclass(frozen=True, eq=False)
class Timing:
    """This class holds what a table says about the times of its samples."""

    columns: list[int]
    """The columns that hold times or counts, and so are no channels."""
    gaps: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    rate_hz: float | None = None


@dataclass(frozen=True, eq=False)
class _Axis:
    """An axis is one measure of each sample's time."""

    name: str
    values: Floats
    unit_s: float | None
    """The length of one unit in seconds, if it is known."""
    columns: tuple[int, ...] = ()
    period: int | None = None
    """The value at which it starts again from 0, if it does."""

    @property
    def steps(self) -> Floats:
        steps = np.diff(np.nan_to_num(self.values, nan=-1e100, neginf=-1e100, posinf=-1e100))
        return steps % self.period if self.period else steps


def find_timing(
    file: str, names: list[str], units: list[str], values: Floats, labels: Sequence[str] = ()
) -> Timing:
    """Find the time in `values`, which is samples x columns, or in the samples' text `labels`.

    Of several measures of time, one with a known unit is preferred, and then one that rises evenly.
    """
    axes = _named_axes(names, units, values)
    if len(values) > _FEWEST_RISES:
        axes += _unnamed_axes(file, names, values, axes)
    axes = _timestamps(axes) + axes
    columns = sorted({column for axis in axes for column in axis.columns})
    if any(labels) and not any(axis.unit_s for axis in axes):
        axes = _with_text_axis(file, axes, labels)
    if not axes:
        return Timing(columns)
    axis = max(axes, key=lambda axis: 2 if axis.unit_s else _are_even(axis.steps))
    return Timing(columns, *_gaps_and_rate(file, axis))


def _gaps_and_rate(file: str, axis: _Axis) -> tuple[Indices, float | None]:
    steps = axis.steps
    if len(back := np.flatnonzero(steps < 0)):
        raise FofbError(
            f"its {axis.name} goes back at sample {back[0] + 2}: sort it, and keep one record in "
            "a file"
        )
    if not _are_even(steps):
        log.warning(
            "%s: its %s does not rise evenly, so it gives no rate and no gaps", file, axis.name
        )
        return np.zeros(0, np.intp), None
    long = steps > _GAP_STEPS * np.median(steps)
    rate_hz = float(f"{1 / (steps[~long].mean() * axis.unit_s):.9g}") if axis.unit_s else None
    return np.flatnonzero(long) + 1, rate_hz


def _named_axes(names: list[str], units: list[str], values: Floats) -> list[_Axis]:
    axes = []
    for column, (name, unit) in enumerate(zip(names, units, strict=True)):
        own = values[:, column]
        if (match := _FRACTION_NAME.fullmatch(name)) and (unit_s := size_in("s", match[1])):
            period = round(1 / unit_s)
            wraps = _are_counts(own, period)
            axes.append(_Axis(name, own, unit_s, (column,), period if wraps else None))
        elif TIME_NAME.fullmatch(name) or _COUNTER.fullmatch(name) or size_in("s", unit):
            axes.append(_Axis(name, own, size_in("s", unit), (column,)))
    return axes


def _unnamed_axes(file: str, names: list[str], values: Floats, named: list[_Axis]) -> list[_Axis]:
    """Find times by their values, in the first two columns. The last column stays a channel."""
    taken = {column for axis in named for column in axis.columns}
    free = sorted({0, 1}.intersection(range(len(names) - 1)) - taken)
    axes = [axis for column in free if (axis := _wrapping_axis(names, values, column))]
    for axis in axes:
        what = "a timestamp's fraction of a second" if axis.unit_s else "a counter"
        log.warning("%s: %s is taken as %s, and not as a channel", file, axis.name, what)
    if 0 in free and _looks_like_time(values[:, 0], named, axes):
        axes.insert(0, _Axis(names[0] or "first column", values[:, 0], None, (0,)))
    return axes


def _looks_like_time(first: Floats, named: list[_Axis], wrapping: list[_Axis]) -> bool:
    """Say whether the first column is a timestamp's seconds, or rises where no time is named."""
    if any(axis.unit_s for axis in named + wrapping) and _are_epoch_seconds(first):
        return True
    return not named and _only_rises(first)


def _wrapping_axis(names: list[str], values: Floats, column: int) -> _Axis | None:
    """Recognise a column that counts evenly upwards, and starts again from 0 at a usual period.

    Only nanoseconds start again at 10^9, and they need not do so where seconds stand before them.
    A count to 10^3 or 10^6 is a fraction of a second only if it follows the seconds.
    """
    own = values[:, column]
    period, wraps = _period(own), (np.diff(own) < 0).any()
    follows_seconds = column == 1 and _are_epoch_seconds(values[:, 0])
    if not period or not (wraps or (follows_seconds and period == _NANOSECONDS)):
        return None
    is_fraction = period == _NANOSECONDS or (follows_seconds and period in _FRACTIONS)
    name = names[column] or f"column {column + 1}"
    return _Axis(name, own, 1 / period if is_fraction else None, (column,), period)


def _timestamps(axes: list[_Axis]) -> list[_Axis]:
    """Join each column of whole seconds to each that has a fraction of a second."""
    joined = []
    for seconds, part in product(filter(_is_in_whole_seconds, axes), axes):
        if part.unit_s and part.unit_s < 1 and _are_counts(part.values, round(1 / part.unit_s)):
            times = seconds.values - seconds.values[0] + part.values * part.unit_s
            joined.append(_Axis(f"{seconds.name} with {part.name}", times, 1.0))
    return joined


def _is_in_whole_seconds(axis: _Axis) -> bool:
    if axis.period or axis.unit_s not in (None, 1) or not _are_counts(axis.values, np.inf):
        return False
    is_stated = axis.unit_s or _SECONDS_NAME.fullmatch(axis.name)
    return bool(is_stated or _are_epoch_seconds(axis.values))


def _with_text_axis(file: str, axes: list[_Axis], labels: Sequence[str]) -> list[_Axis]:
    """Put the labels' times first, unless they are too coarse and a column can take their place."""
    if (seconds := seconds_of(labels)) is None:
        if not axes:
            log.warning(
                "%s: its text beside the samples, such as %r, is not read as a time, so any gaps "
                "are not found: write times as 2026-01-05 10:00:00.001, or in seconds",
                *(file, labels[0]),
            )
        return axes
    if axes and not _are_even(np.diff(seconds)):
        return axes
    return [_Axis("time", seconds, 1.0), *axes]


def _are_counts(values: Floats, period: float) -> bool:
    """Say whether all the values are whole numbers from 0 up to, but not including, `period`."""
    return bool(((values >= 0) & (values < period) & (values == np.rint(values))).all())


def _are_epoch_seconds(values: Floats) -> bool:
    is_late = values[0] > _EARLIEST_EPOCH_S
    return bool(is_late and _are_counts(values, 2**32) and (np.diff(values) >= 0).all())


def _period(values: Floats) -> int | None:
    """Return the least usual period modulo which the values count evenly upwards, if any."""
    for period in _PERIODS:
        if _are_counts(values, period):
            steps = np.diff(values) % period
            usual = np.median(steps)
            is_steady = (np.abs(steps - usual) > usual / 2).mean() <= _MOST_GAPS
            if 0 < usual < period / 2 and is_steady:
                return period
    return None


def _only_rises(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (np.diff(values) >= 0).all() and np.ptp(values) > 0)


def _are_even(steps: Floats) -> bool:
    """Say whether every step is forwards, and few are gaps."""
    if not len(steps) or not (steps > 0).all():
        return False
    return bool((steps > _GAP_STEPS * np.median(steps)).mean() <= _MOST_GAPS)
