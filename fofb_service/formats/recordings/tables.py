"""Recordings in text, CSV and SDDS, with a name for each column, and often a column of times."""

import logging
import re
from dataclasses import replace
from typing import IO

import numpy as np

from ...arrays import Floats, Indices
from ...config import PLANES
from ...errors import FofbError
from ..limits import MAX_CELLS, MAX_CHANNELS, MAX_TEXT_VALUES
from ..names import as_names, as_text, plane_of_heading
from ..sdds import numeric_columns, read_sdds
from ..text import TextTable, read_table
from ..text_rows import Layout
from ..units import find_units, size_in, size_in_hz
from .recording import Recording, of_array

log = logging.getLogger(__name__)

_LAYOUT = Layout(
    MAX_CELLS,
    MAX_CELLS,
    f"it is too large for text, where the limit is {MAX_TEXT_VALUES:,} values in {MAX_CELLS:,} "
    "lines: save it as .npy or HDF5",
    may_count=True,
)
_TIME = re.compile(r"(?i)t|time\w*|seconds|elapsed\w*")
_COUNTER = re.compile(r"(?i)(samples?|index|idx|turns?|steps?|frames?|counter|pass|row)(\W?no\.?)?")
_RATE = re.compile(r"(?i)(sampl(e|ing)_?)?rate|sampl(e|ing)_?freq(uency)?|fs")
_WITH_UNITS = re.compile(r"(.+?)\s*(?:\[([^\]]*)\]|\(([^)]*)\)|(?:_|\s*/\s*|\sin\s|\s)([^\W\d_]+))")
_FEWEST_RISES = 16  # which a BPM's noise never makes in a row
_GAP_STEPS = 1.5  # a longer step, in usual ones, has lost a sample
_MOST_GAPS = 0.01  # of the steps. More, and the times are rounded or irregular.


def in_text(name: str, stream: IO[bytes]) -> Recording:
    table = read_table(stream, _LAYOUT)
    if set(map(plane_of_heading, table.headings.values())) >= set(PLANES):
        raise FofbError("it has a table for each plane: keep one table in a file")
    stated = (find_units(text, _is_unit) for text in table.remarks if not _is_header(text, table))
    units = as_text(next(filter(None, stated), ""))

    def reading(headings: list[str], under: list[str], values: Floats) -> Recording:
        names, own = zip(*map(_name_and_units, headings), strict=True)
        return _of_columns(
            name, list(names), [a or b for a, b in zip(own, under, strict=True)], values, units
        )

    def by_rows() -> Recording:
        return reading(table.column_names.tolist(), table.column_units, table.values)

    def by_columns() -> Recording:
        return reading(table.row_names.tolist(), [""] * len(table.values), table.values.T)

    rows, columns = table.values.shape
    if all(table.column_names) and columns <= MAX_CHANNELS and not all(table.row_names):
        return by_rows()
    if columns > MAX_CHANNELS or (all(table.row_names) and columns > rows):
        return by_columns()
    return replace(by_rows(), transposed=by_columns)


def in_sdds(name: str, stream: IO[bytes], variable: str | None) -> Recording:
    """A file of several pages has the variables `page1`, `page2` and so on."""
    file = read_sdds(stream)
    pages, columns = [f"page{n + 1}" for n in range(file.n_pages)], numeric_columns(file)
    if not pages or not columns:
        raise FofbError("it holds no columns of numbers")
    if variable not in pages and (variable or len(pages) > 1):
        raise FofbError(f"it holds page1 to {pages[-1]}: choose one with --variable")
    page = pages.index(variable) if variable else 0
    recording = _of_columns(
        name,
        as_names(column.name for column in columns).tolist(),
        as_names(column.nm.get("units") or "" for column in columns).tolist(),
        np.column_stack([column.data[page] for column in columns]).astype(float),
    )
    for each in file.parameters:
        if _RATE.fullmatch(each.name) and (hz := size_in_hz(each.nm.get("units"))):
            value = each.data[page] if each.fixed_value is None else each.fixed_value
            return replace(recording, rate_hz=recording.rate_hz or float(value) * hz)
    return recording


def _is_unit(text: str) -> bool:
    return bool(size_in("m", text) or size_in("a", text))


def _is_header(text: str, table: TextTable) -> bool:
    """Or its row of units. The units there are each one column's."""
    lines = any(table.column_names) + any(table.column_units)
    return text in table.remarks[len(table.remarks) - lines :]


def _name_and_units(heading: str) -> tuple[str, str]:
    """From such as `BPM1 [um]`, `time_s` or `t / ms`. `BPM_A` and `BPM(1,2)` are only names."""
    if match := _WITH_UNITS.fullmatch(heading):
        units = match[2] or match[3] or match[4] or ""
        is_time = _TIME.fullmatch(match[1]) and size_in("s", units)
        if is_time or (_is_unit(units) and not (match[4] and len(units) == 1 and units != "m")):
            return match[1], units
    return heading, ""


def _of_columns(
    name: str, names: list[str], units: list[str], values: Floats, usual_units: str = ""
) -> Recording:
    """Times and counters are no channels. Their names tell them, or else that they only rise."""
    times = [i for i, each in enumerate(names) if _TIME.fullmatch(each) or size_in("s", units[i])]
    is_axis = np.array([bool(_COUNTER.fullmatch(each)) for each in names])
    is_axis[times] = True
    if len(values) > _FEWEST_RISES and not is_axis.any() and len(names) > 1:
        is_axis[0] = _only_rises(values[:, 0])
    kept = np.flatnonzero(~is_axis)
    recording = replace(
        of_array(name, values[:, kept]),
        channels=[names[i] for i in kept] if all(names[i] for i in kept) else None,
        units=[units[i] or usual_units for i in kept],
        transposed=None,
    )
    if not is_axis.any():
        return recording
    axis = next((i for i in times if size_in("s", units[i])), int(is_axis.argmax()))
    gaps, step = _steps(name, names[axis] or "first column", values[:, axis])
    seconds = size_in("s", units[axis])
    rate_hz = float(f"{1 / (step * seconds):.9g}") if step and seconds else None
    return replace(recording, gaps=gaps, rate_hz=rate_hz)


def _only_rises(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and (np.diff(values) >= 0).all() and np.ptp(values) > 0)


def _steps(name: str, axis: str, times: Floats) -> tuple[Indices, float | None]:
    """The samples that follow a gap, and the mean step between the others if they are even."""
    steps = np.diff(np.nan_to_num(times, nan=-np.inf, neginf=-1e100, posinf=-1e100))
    if len(back := np.flatnonzero(steps < 0)):
        raise FofbError(
            f"its {axis} goes back at sample {back[0] + 2}: sort it, and keep one record in a file"
        )
    long = steps > _GAP_STEPS * np.median(steps) if len(steps) else steps > 0
    if not len(steps) or not steps.all() or long.mean() > _MOST_GAPS:
        log.warning("%s: its %s does not rise evenly, so it gives no rate and no gaps", name, axis)
        return np.zeros(0, np.intp), None
    return np.flatnonzero(long) + 1, float(steps[~long].mean())
