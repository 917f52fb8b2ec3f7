"""Reads recordings from text, CSV and SDDS, which have named columns and often one of times."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ...arrays import Floats
from ...config import PLANES
from ...errors import FofbError
from ..clock import is_time
from ..limits import MAX_CELLS, MAX_CHANNELS, MAX_TEXT_VALUES
from ..names import as_names, as_text, plane_of_heading
from ..sdds import numeric_columns, read_sdds
from ..text import TextTable, read_table
from ..text_rows import Layout
from ..units import find_units, size_in, size_in_hz
from .recording import Recording, of_array
from .times import TIME_NAME, find_timing

_LAYOUT = Layout(
    MAX_CELLS,
    MAX_CELLS,
    f"it is too large for text, where the limit is {MAX_TEXT_VALUES:,} values in {MAX_CELLS:,} "
    "lines: save it as .npy or HDF5",
    has_times=True,
)
_RATE = re.compile(r"(?i)(sampl(e|ing)_?)?rate|sampl(e|ing)_?freq(uency)?|fs")
_WITH_UNITS = re.compile(r"(.+?)\s*(?:\[([^\]]*)\]|\(([^)]*)\)|(?:_|\s*/\s*|\sin\s|\s)([^\W\d_]+))")


def in_text(name: str, stream: IO[bytes]) -> Recording:
    """Read a table whose rows are samples, unless its labels or its size say that columns are."""
    table = read_table(stream, _LAYOUT)
    if set(map(plane_of_heading, table.headings.values())) >= set(PLANES):
        raise FofbError("it has a table for each plane: keep one table in a file")
    units, across, down = (
        _units_for_all(table),
        table.column_names.tolist(),
        table.row_names.tolist(),
    )

    def by_rows() -> Recording:
        names, own_units = _split_headings(across, table.column_units)
        return _of_columns(name, names, own_units, table.values, units, down)

    def by_columns() -> Recording:
        names, own_units = _split_headings(down, [""] * len(down))
        return _of_columns(name, names, own_units, table.values.T, units, across)

    rows, columns = table.values.shape
    if columns > MAX_CHANNELS:
        return by_columns()
    if is_time(down[0]) or (all(across) and not all(down)):
        return by_rows()
    if all(down) and columns > rows:
        return by_columns()
    return replace(by_rows(), transposed=by_columns)


def in_sdds(name: str, stream: IO[bytes], variable: str | None) -> Recording:
    """Read one page. A file of several has the variables `page1`, `page2` and so on."""
    file = read_sdds(stream)
    columns = numeric_columns(file)
    if not file.n_pages or not columns:
        raise FofbError("it holds no columns of numbers")
    page = _choose_page(file.n_pages, variable)
    recording = _of_columns(
        name,
        as_names(column.name for column in columns).tolist(),
        as_names(column.nm.get("units") or "" for column in columns).tolist(),
        np.column_stack([column.data[page] for column in columns]).astype(float),
    )
    return _with_stated_rate(recording, file, page)


def _choose_page(count: int, variable: str | None) -> int:
    """Return the zero-based page that `variable` names, or the only page, or ask the user."""
    pages = [f"page{n + 1}" for n in range(count)]
    if variable not in pages and (variable or count > 1):
        raise FofbError(f"it holds page1 to {pages[-1]}: choose one with --variable")
    return pages.index(variable) if variable else 0


def _with_stated_rate(recording: Recording, file: Any, page: int) -> Recording:
    """Take the sample rate from an SDDS parameter, unless a column of times has given one."""
    for each in file.parameters:
        if _RATE.fullmatch(each.name) and (hz := size_in_hz(each.nm.get("units"))):
            value = each.data[page] if each.fixed_value is None else each.fixed_value
            return replace(recording, rate_hz=recording.rate_hz or float(value) * hz)
    return recording


def _is_unit(text: str) -> bool:
    return bool(size_in("m", text) or size_in("a", text))


def _units_for_all(table: TextTable) -> str:
    """Return the first units that a comment or a title states, or ""."""
    stated = (find_units(text, _is_unit) for text in table.remarks if not _is_header(text, table))
    return as_text(next(filter(None, stated), ""))


def _is_header(text: str, table: TextTable) -> bool:
    """Say whether a remark is the header or its row of units, which state no units for all."""
    lines = any(table.column_names) + any(table.column_units)
    return text in table.remarks[len(table.remarks) - lines :]


def _split_headings(headings: list[str], units_under: list[str]) -> tuple[list[str], list[str]]:
    """Return each channel's name and units. Units in a heading override those under it."""
    names, units = zip(*map(_name_and_units, headings), strict=True)
    return list(names), [own or under for own, under in zip(units, units_under, strict=True)]


def _name_and_units(heading: str) -> tuple[str, str]:
    """Split a heading such as `BPM1 [um]`, `time_s` or `t / ms`. `BPM_A` is only a name."""
    if match := _WITH_UNITS.fullmatch(heading):
        units = match[2] or match[3] or match[4] or ""
        is_seconds = TIME_NAME.fullmatch(match[1]) and size_in("s", units)
        is_bare_letter = match[4] and len(units) == 1 and units != "m"
        if is_seconds or (_is_unit(units) and not is_bare_letter):
            return match[1], units
    return heading, ""


def _of_columns(
    name: str,
    names: list[str],
    units: list[str],
    values: Floats,
    usual_units: str = "",
    labels: Sequence[str] = (),
) -> Recording:
    """Make a recording of samples x columns. The columns of times and counts are no channels."""
    timing = find_timing(name, names, units, values, labels)
    kept = np.setdiff1d(range(len(names)), timing.columns).astype(np.intp)
    return replace(
        of_array(name, values[:, kept]),
        channels=[names[i] for i in kept] if all(names[i] for i in kept) else None,
        units=[units[i] or usual_units for i in kept],
        gaps=timing.gaps,
        rate_hz=timing.rate_hz,
        transposed=None,
    )
