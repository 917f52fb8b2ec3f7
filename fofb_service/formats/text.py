"""Reads tables of text or CSV, however they were saved. What is ambiguous is refused."""

import logging
import re
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import FofbError
from .clock import is_time
from .names import as_names
from .text_rows import Layout, Row, is_number, read_rows
from .units import is_unit, size_in

log = logging.getLogger(__name__)

_NOTES = re.compile(r"(?i)(notes?|comments?|remarks?|description|info)\b.*")
_NAMES = re.compile(r"(?i)(bpm|monitor|device|element)?[ _]?(name|bpm)s?")
_MISSING = re.compile(r"(?i)n/?a|null|none|missing")
_WITH_UNITS = re.compile(r"[+-]?\d*[.,]?\d+(?:[eE][+-]?\d+)?\s*([^\W\d][\w/]+)")
_ROW_NUMBERS = re.compile(r"(?i)|bpms?|index|id|no\.?|row|n")
_MAYBE_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2}),\d{3}")


@dataclass(frozen=True, eq=False)
class TextTable:
    """A table of numbers with the text around it. A name is empty where the file has none."""

    values: Floats
    row_names: NDArray[np.str_]
    column_names: NDArray[np.str_]
    column_units: list[str]
    """Each column's units, from a row of them under the header."""
    remarks: list[str]
    """The comments, and the lines above the numbers."""
    headings: dict[int, str]
    """The text just above the first row, and above each row that follows a break, by its index."""


def read_table(stream: IO[bytes], layout: Layout) -> TextTable:
    """Read rows of numbers, with any comments, titles and header above and any labels beside."""
    rows, comments, delimiter = read_rows(stream, layout)
    above, rows = _split_at_data(rows)
    remarks = comments | {row.line: row.remark(delimiter) for row in above}
    units = above.pop().cells if len(above) > 1 and _are_units(above[-1], above[-2]) else []
    header = above[-1].cells if above else []
    _check_all_are_data(rows)
    if layout.has_times:
        _move_times_first(rows, header, units)
    last_names = _drop_notes(rows, header)
    _drop_empty_edges(rows, header)
    _check_is_rectangular(rows)
    labels = _count_label_columns(rows, header, layout.has_times)
    count = len(rows[0].cells) - labels
    if len(rows) > layout.most_rows or count > layout.most_columns:
        raise FofbError(layout.too_large)
    _check_numbers(rows, labels)
    names = _column_names(above, count, labels, delimiter)
    units = units[: _used_width(header)][-count:] if units and any(names) else [""] * count
    first_names = [" ".join(row.cells[:labels]) for row in rows]
    return TextTable(
        _parse(rows, labels),
        as_names(last_names if last_names and not labels else first_names),
        as_names(names),
        as_names(cell.strip("[]()-") for cell in units).tolist(),
        list(remarks.values()),
        _headings(rows, remarks),
    )


def _split_at_data(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the titles and headers, and then the rows of numbers."""
    start = _first_data_row(rows)
    if len(rows) - start > 1 and _is_numbered_header(rows[start:]):
        start += 1
    return rows[:start], rows[start:]


def _move_times_first(rows: list[Row], *headers: list[str]) -> None:
    """Move any columns of dates, or of times with units, to the left, where labels are read."""
    moved = _late_time_columns(rows[0].cells, rows[-1].cells)
    lines = [*(row.cells for row in rows), *filter(None, headers)]
    if moved and min(map(len, lines)) > moved[-1]:
        for cells in lines:
            for place, column in enumerate(moved):
                cells.insert(place, cells.pop(column))


def _late_time_columns(first: list[str], last: list[str]) -> list[int]:
    """Return the columns after the first number that hold a time in the first and last rows."""
    start = next(i for i, cell in enumerate(first) if is_number(cell))  # every row has a number
    later = range(start + 1, min(len(first), len(last)))
    return [i for i in later if is_time(first[i]) and is_time(last[i])]


def _check_is_rectangular(rows: list[Row]) -> None:
    for row in rows[1:]:
        if len(row.cells) != len(rows[0].cells):
            raise FofbError(
                f"the table is ragged: line {row.line} has {len(row.cells)} values, but line "
                f"{rows[0].line} has {len(rows[0].cells)}"
            )


def _column_names(above: list[Row], count: int, labels: int, delimiter: str) -> list[str]:
    """Return the names of the `count` columns of numbers. They are empty if there is no header."""
    header = above[-1].cells if above else []
    names = header[: _used_width(header)]
    if count <= len(names) and not any(names[: -count - labels]):
        return names[-count:]
    if len(names) > count and delimiter != " " and len(above) == 1:
        raise FofbError(
            f"the header on line {above[-1].line} has {len(names)} names, but the rows have "
            f"{count + labels} values"
        )
    return [""] * count


def _headings(rows: list[Row], remarks: dict[int, str]) -> dict[int, str]:
    """Return the text just above the first row, and above each that follows a break."""
    before = [0, *(row.line for row in rows)]
    return {
        i: " ".join(remarks[n] for n in range(before[i] + 1, row.line) if n in remarks)
        for i, row in enumerate(rows)
        if i == 0 or row.line > before[i] + 1
    }


def _first_data_row(rows: list[Row]) -> int:
    start = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise FofbError("it holds no rows of numbers")
    # A row that is labelled like the next is no header, whatever has become of its numbers.
    label = rows[start].cells[0]
    if re.search(r"\d", label) and not is_number(label):
        while start and _form(rows[start - 1]) == _form(rows[start]):
            start -= 1
    return start


def _form(row: Row) -> tuple[str, int]:
    """Return a row's label with 0 for each number, so that BPM1 is like BPM12, and its length."""
    return re.sub(r"\d+", "0", row.cells[0]), len(row.cells)


def _are_units(row: Row, header: Row) -> bool:
    cells = [cell.strip("[]()-") for cell in row.cells]
    return len(cells) == len(header.cells) and all(not cell or is_unit(cell) for cell in cells)


def _is_data(row: Row) -> bool:
    """Say whether a row is mostly numbers after its label. A title may hold a number or two."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - (not is_number(cells[0]))


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _has_fractions(rows: list[Row]) -> bool:
    return any(re.search(r"[.,]\d", cell) for row in rows[:10] for cell in row.cells[1:])


def _is_numbered_header(rows: list[Row]) -> bool:
    """Return whether the first row is column numbers, as pandas writes them."""
    corner, *rest = rows[0].cells
    if not is_number(corner) and len(rest) > 1 and _counts_up(rest):
        return corner == "" or _has_fractions(rows[1:])
    if len(rest) > 1 and _counts_up(rows[0].cells) and _has_fractions(rows[1:]):
        raise FofbError(
            f"line {rows[0].line} could be column numbers or values: delete it or start it with "
            "#, or write its values with a decimal point"
        )
    return False


def _check_all_are_data(rows: list[Row]) -> None:
    """Raise for a row without any number, which is either a line of words or has bad values."""
    good = next(row.cells for row in rows if _is_data(row))
    column = next(i for i, cell in enumerate(good) if is_number(cell))
    for row in rows:
        if any(map(is_number, row.cells)):
            continue
        if len(row.cells) == len(good) and not _is_word(row.cells[column]):
            raise _bad_value(row, column)
        text = " ".join(filter(None, row.cells))[:30]
        raise FofbError(
            f"line {row.line} ({text!r}) is text, after the rows "
            "of numbers have begun: start it with #, or keep one table in a file"
        )


def _is_word(cell: str) -> bool:
    """Say whether a cell starts with a letter, and has no number or mark of a missing one."""
    is_value = any(map(is_number, cell.split())) or _MISSING.fullmatch(cell)
    return bool(re.match(r"[^\W\d]", cell)) and not is_value


def _bad_value(row: Row, column: int) -> FofbError:
    what = f"{cell!r} is not a number" if (cell := row.cells[column]) else "the value is missing"
    return FofbError(f"line {row.line}, column {column + 1}: {what}")


def _used_width(cells: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _table_width(rows: list[Row]) -> int:
    return max(_used_width(row.cells) for row in rows)


def _cut_to_width(rows: list[Row], width: int) -> None:
    for row in rows:
        del row.cells[width:]


def _drop_notes(rows: list[Row], header: list[str]) -> list[str]:
    """Drop the last columns while they are notes: headed as such, or with words and no number.

    Returns the cells of the dropped column that names the rows, if there is one.
    """
    names: list[str] = []
    while len(rows) > 1 and (last := _table_width(rows) - 1) > 0:
        if not (last < len(header) and _NOTES.fullmatch(header[last])):
            cells = [row.cells[last] for row in rows if any(row.cells[last:])]
            heading = "".join(header[last:])
            if not _are_words(cells, heading):
                break
            if len(set(cells)) == len(rows) and _are_names(cells, heading):
                names = cells
        del header[last:]
        _cut_to_width(rows, last)
    while header and _NOTES.fullmatch(header[_used_width(header) - 1]):
        del header[_used_width(header) - 1 :]
    return names


def _are_words(cells: list[str], heading: str) -> bool:
    """Say whether a column's filled cells are words, and not a device's bad or missing values."""
    if all(map(_MISSING.fullmatch, cells)) or (heading and len(cells) == 1):
        return False
    return all(re.match(r"[^\W\d]", cell) and not is_number(cell) for cell in cells)


def _are_names(cells: list[str], heading: str) -> bool:
    """Say whether a column of words is headed as names, or has only words such as `BPM12`."""
    return bool(_NAMES.fullmatch(heading)) or all(re.fullmatch(r"\S*\d\S*", c) for c in cells)


def _drop_empty_edges(rows: list[Row], header: list[str]) -> None:
    """Drop the empty columns that spreadsheets leave at either side."""
    width = _table_width(rows)
    shortest = min(len(row.cells) for row in rows)
    if _used_width(header) >= width:  # a shorter header may not start above the first column
        _check_named_columns(rows, header[:shortest])
    if shortest > width and not header:
        log.warning("column %d of the table is empty, and is not counted", width + 1)
    _cut_to_width(rows, width)
    while not any(row.cells[0] for row in rows):
        if _used_width(header) == len(rows[0].cells):
            del header[0]
        for row in rows:
            del row.cells[0]


def _check_named_columns(rows: list[Row], header: list[str]) -> None:
    """Raise for an empty column that has a device's name, as the later ones would shift."""
    for column, name in enumerate(header):
        is_device = name and not (_NAMES.fullmatch(name) or _NOTES.fullmatch(name))
        if is_device and not any(row.cells[column] for row in rows):
            raise FofbError(
                f"column {column + 1} is headed {name!r}, but has no values: delete it, or fill "
                "it with zeros for a dead device"
            )


def _count_label_columns(rows: list[Row], header: list[str], has_times: bool) -> int:
    """Return how many columns at the left hold names or row numbers, and not values."""
    width, labels = len(rows[0].cells), int(_has_row_numbers(rows, header, has_times))
    while labels < width - 1 and not any(is_number(row.cells[labels]) for row in rows):
        labels += 1
    _check_labels(rows, labels)
    return labels


def _has_row_numbers(rows: list[Row], header: list[str], has_times: bool) -> bool:
    """Say whether the first column numbers the rows. Raise if it could equally be values."""
    width = len(rows[0].cells)
    if min(len(rows), width) < 2 or not _counts_up([row.cells[0] for row in rows]):
        return False
    if len(header) == width - 1 or (len(header) >= width and _ROW_NUMBERS.fullmatch(header[0])):
        return True
    if not has_times and len(rows) > 2 and _has_fractions(rows):
        raise FofbError(
            "the first column could be row numbers or values: delete it or head it BPM, or "
            "write its values with a decimal point"
        )
    return False


def _check_labels(rows: list[Row], labels: int) -> None:
    """Raise if the labels are really values with units, or if the last row is a summary."""
    for cell in rows[0].cells[:labels]:
        match = _WITH_UNITS.fullmatch(cell)
        if match and is_unit(match[1]) and not size_in("s", match[1]):
            raise FofbError(f"line {rows[0].line}: {cell!r} is not a number: state units above it")
    if labels and re.fullmatch(r"(?i)(total|sum|mean|average)s?:?", rows[-1].cells[0]):
        raise FofbError(f"line {rows[-1].line} is a summary ({rows[-1].cells[0]}): delete it")


def _check_numbers(rows: list[Row], labels: int) -> None:
    """Raise for a value that is no number, or for a comma that may not be a decimal mark."""
    commas: list[tuple[int, str]] = []
    points = False
    for row in rows:
        for column, cell in enumerate(row.cells[labels:], labels):
            if not is_number(cell):
                raise _bad_value(row, column)
            points = points or "." in cell
            if "," in cell:
                commas.append((row.line, cell))
    if commas and (points or all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise FofbError(
            f"line {line}: the comma in {cell} could mark decimals or thousands; save the file "
            "with decimal points and no thousands separators"
        )


def _parse(rows: list[Row], labels: int) -> Floats:
    """Return the values, which may have decimal commas and Fortran's exponents, as in 1,5D3."""
    as_python = str.maketrans(",dD", ".ee")
    return np.array([[float(c.translate(as_python)) for c in row.cells[labels:]] for row in rows])
