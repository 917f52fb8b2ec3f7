"""Tables as text or CSV, however they were saved. What is ambiguous is refused, not guessed."""

import csv
import io
import logging
import re
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import FofbError
from ..files import text_encoding
from .limits import MAX_TEXT_BYTES, MAX_TEXT_VALUES
from .names import as_names

log = logging.getLogger(__name__)

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r'"?(#|%|//|!|sep=|@ |\$ +%)')  # the last two are TFS's
_NOTES = re.compile(r"(?i)(notes?|comments?|remarks?|description|info)\b.*")
_NUMBER = re.compile(r"(?i)[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)")
_MAYBE_THOUSANDS = re.compile(r"[+-]?([1-9]\d{0,2}),\d{3}")
_LONGEST_LINE = 2**21
_LONGEST_REMARK = 1000
_SAMPLE_CHARACTERS = 2000  # of a line: enough to tell its delimiter
_MOST_TITLES = 50
_TIDY = str.maketrans({"−": "-", "\u00a0": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


@dataclass(frozen=True)
class Layout:
    """What a kind of table may be."""

    most_rows: int
    most_columns: int
    too_large: str
    """The message for more."""
    may_count: bool = False
    """Whether a first column of 1, 2, 3 may be values, as times are."""


@dataclass(frozen=True, eq=False)
class TextTable:
    """A name is empty where the file has none."""

    values: Floats
    row_names: NDArray[np.str_]
    column_names: NDArray[np.str_]
    remarks: list[str]
    """The comments, and the lines above the numbers."""
    headings: dict[int, str]
    """For the first row, and each that follows blank lines or comments, the text just above."""


@dataclass
class _Row:
    line: int
    cells: list[str]


def read_table(stream: IO[bytes], layout: Layout) -> TextTable:
    """Rows of numbers, under any comments, titles and a header, beside any row labels."""
    lines, comments = _read_lines(stream, layout)
    rows = _split_lines(lines, layout, delimiter := _find_delimiter([t for _, t in lines[-10:]]))
    start = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise FofbError("it holds no rows of numbers")
    above, rows = rows[:start], rows[start:]
    if len(rows) > 1 and _is_numbered_header(rows):
        above.append(rows.pop(0))
    header = above[-1].cells if above else []
    _check_all_are_data(rows)
    _drop_notes(rows, header)
    _drop_empty_edges(rows, header)
    for row in rows[1:]:
        if len(row.cells) != len(rows[0].cells):
            raise FofbError(
                f"the table is ragged: line {row.line} has {len(row.cells)} values, but line "
                f"{rows[0].line} has {len(rows[0].cells)}"
            )
    labels = _count_label_columns(rows, header, layout.may_count)
    if len(rows) > layout.most_rows or len(rows[0].cells) - labels > layout.most_columns:
        raise FofbError(layout.too_large)
    values = _parse(rows, labels)

    names, count = header[: _used_width(header)], values.shape[1]
    if count <= len(names) and not any(names[: -count - labels]):
        names = names[-count:]
    elif len(names) > count and delimiter != " " and len(above) == 1:
        raise FofbError(
            f"the header on line {above[-1].line} has {len(names)} names, but the rows have "
            f"{len(rows[0].cells)} values"
        )
    else:
        names = [""] * count
    titles = {n: text[:_LONGEST_REMARK] for n, text in lines[: start + 1] if n < rows[0].line}
    remarks, before = comments | titles, [0, *(row.line for row in rows)]
    return TextTable(
        values,
        as_names(" ".join(row.cells[:labels]) for row in rows),
        as_names(names),
        list(remarks.values()),
        {
            i: " ".join(remarks[n] for n in range(before[i] + 1, row.line) if n in remarks)
            for i, row in enumerate(rows)
            if i == 0 or row.line > before[i] + 1
        },
    )


def _read_lines(stream: IO[bytes], layout: Layout) -> tuple[list[tuple[int, str]], dict[int, str]]:
    """Lines with content, and comments, by number. Stops as soon as the file is too large."""
    encoding = text_encoding(stream.read(256))
    stream.seek(0)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    lines: list[tuple[int, str]] = []
    comments: dict[int, str] = {}
    size = 0
    with io.TextIOWrapper(stream, encoding, errors) as file:
        for number, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if "\0" in text and lines and _is_text(lines):
                if text.endswith("\0"):
                    raise FofbError(f"it ends in zero bytes at line {number}, as if half-written")
                raise FofbError(f"line {number} has a zero byte, which no text has")
            if "\0" in text:
                raise FofbError("it is binary, and none of .mat, .npy, .npz, HDF5 or SDDS")
            size += len(text)
            too_long = number > 8 * layout.most_rows or len(lines) > layout.most_rows + _MOST_TITLES
            too_wide = len(text) == _LONGEST_LINE or (len(lines) < 5 and _too_wide(text, layout))
            if too_long or too_wide or size > MAX_TEXT_BYTES:
                raise FofbError(layout.too_large)
            if not text.isascii():
                # A legacy code page can change only a name, never a number.
                if re.search("[\udc80-\udcff]", text):
                    text = text.encode(errors=errors).decode("cp1252", "replace")
                text = text.translate(_TIDY)
            text = re.sub(r"^\* +(?=\w)", "", text.rstrip("\n\x1a"))  # TFS's mark of the header
            if _COMMENT.match(text.lstrip()) and not text.lstrip().startswith(("#N/A", "#DIV")):
                comments[number] = text[:_LONGEST_REMARK]
            elif text.strip():
                lines.append((number, re.split(r"\s#\s", text)[0] if "#" in text else text))
    if not lines:
        raise FofbError("it is empty")
    return lines, comments


def _is_text(lines: list[tuple[int, str]]) -> bool:
    """Some binary formats start with a line of letters, but none with numbers."""
    texts = [text.replace("\t", " ") for _, text in lines]
    return all(map(str.isprintable, texts)) and any(re.search(r"\d", text) for text in texts)


def _too_wide(text: str, layout: Layout) -> bool:
    if len(text) < 2 * layout.most_columns:
        return False
    return sum(map(_is_number, _split(text, _find_delimiter([text])))) > layout.most_columns + 1


def _split_lines(lines: list[tuple[int, str]], layout: Layout, delimiter: str) -> list[_Row]:
    rows, cells = [], 0
    for number, text in lines:
        row = _Row(number, _split(text, delimiter))
        if (cells := cells + len(row.cells)) > MAX_TEXT_VALUES:
            raise FofbError(layout.too_large)
        if any(row.cells):
            rows.append(row)
    return rows


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        text = re.sub(r"\s+", " ", text.strip())
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _find_delimiter(sample: list[str]) -> str:
    """The one that yields the most numbers, less whatever else it yields.

    Spaces come last of all, as they also part the words of a name such as `BPM 1`.
    """
    sample = [text[:_SAMPLE_CHARACTERS] for text in sample]
    for delimiter in _DELIMITERS[:3]:
        rows = [_split(text, delimiter) for text in sample]
        if all(
            2 * sum(map(_is_number, row)) >= sum(map(bool, row)) > 1 for row in rows[1:] or rows
        ):
            return delimiter

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = [row for text in sample if len(row := _split(text, delimiter)) > 1]
        numbers = [_is_number(cell) for row in rows for cell in row if cell]
        return any(numbers), 2 * sum(numbers) - len(numbers)

    return max(_DELIMITERS, key=merit)


def _is_data(row: _Row) -> bool:
    """Mostly numbers after the label. A title may hold a date or an energy."""
    cells = [cell for cell in row.cells if cell]
    numbers = sum(map(_is_number, cells))
    return numbers > 0 and 2 * numbers >= len(cells) - (not _is_number(cells[0]))


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _has_fractions(rows: list[_Row]) -> bool:
    return any(re.search(r"[.,]\d", cell) for row in rows[:10] for cell in row.cells[1:])


def _is_numbered_header(rows: list[_Row]) -> bool:
    """Whether the first row is column numbers, as pandas writes them."""
    corner, *rest = rows[0].cells
    if not _is_number(corner) and len(rest) > 1 and _counts_up(rest):
        return corner == "" or _has_fractions(rows[1:])
    if len(rest) > 1 and _counts_up(rows[0].cells) and _has_fractions(rows[1:]):
        raise FofbError(
            f"line {rows[0].line} could be column numbers or values: delete it or start it with "
            "#, or write its values with a decimal point"
        )
    return False


def _check_all_are_data(rows: list[_Row]) -> None:
    for row in rows:
        if not any(map(_is_number, row.cells)):
            text = " ".join(filter(None, row.cells))[:30]
            raise FofbError(
                f"line {row.line} ({text!r}) is text, after the rows "
                "of numbers have begun: start it with #, or keep one table in a file"
            )


def _used_width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _drop_notes(rows: list[_Row], header: list[str]) -> None:
    """Last columns of remarks: those headed so, or with words and not one number."""
    while (last := max(_used_width(row.cells) for row in rows) - 1) > 0 and len(rows) > 1:
        cells = [row.cells[last] for row in rows if row.cells[last:] and row.cells[last]]
        headed = bool(header[last:]) and _NOTES.fullmatch(header[last])
        words = all(re.match(r"[^\W\d]", cell) and not _is_number(cell) for cell in cells)
        missing = all(re.fullmatch(r"(?i)n/?a|null|none|missing", cell) for cell in cells)
        unnamed = not any(header[last:])
        if not (headed or (words and not missing and (unnamed or len(cells) > 1))):
            break
        del header[last:]
        for row in rows:
            del row.cells[last:]
    while header and _NOTES.fullmatch(header[_used_width(header) - 1]):
        del header[_used_width(header) - 1 :]


def _drop_empty_edges(rows: list[_Row], header: list[str]) -> None:
    """Spreadsheets leave empty columns at either side. One with a name is a missing corrector."""
    width = max(_used_width(row.cells) for row in rows)
    padded = min(len(row.cells) for row in rows) > width
    if padded and _used_width(header) > width:
        raise FofbError(
            f"column {width + 1} is headed {header[width]!r}, but has no values: delete it, or "
            "fill it with zeros for a dead device"
        )
    if padded and not header:
        log.warning("column %d of the table is empty, and is not counted", width + 1)
    for row in rows:
        del row.cells[width:]
    while not any(row.cells[0] for row in rows):
        for row in rows:
            del row.cells[0]


def _count_label_columns(rows: list[_Row], header: list[str], may_count: bool) -> int:
    width, labels = len(rows[0].cells), 0
    first = [row.cells[0] for row in rows]
    if len(rows) > 1 and width > 1 and _counts_up(first):
        corner = header[0] if len(header) >= width else None
        named = corner is not None and re.fullmatch(r"(?i)|bpms?|index|id|no\.?|row|n", corner)
        if named or len(header) == width - 1:
            labels = 1
        elif not may_count and len(rows) > 2 and _has_fractions(rows):
            raise FofbError(
                "the first column could be row numbers or values: delete it or head it BPM, or "
                "write its values with a decimal point"
            )
    while labels < width - 1 and not any(_is_number(row.cells[labels]) for row in rows):
        labels += 1
    if labels and re.fullmatch(r"(?i)(total|sum|mean|average)s?:?", rows[-1].cells[0]):
        raise FofbError(f"line {rows[-1].line} is a summary ({rows[-1].cells[0]}): delete it")
    return labels


def _parse(rows: list[_Row], labels: int) -> Floats:
    commas: list[tuple[int, str]] = []
    points = False
    for row in rows:
        for column, cell in enumerate(row.cells[labels:], labels + 1):
            if not _is_number(cell):
                what = f"{cell!r} is not a number" if cell else "the value is missing"
                raise FofbError(f"line {row.line}, column {column}: {what}")
            points = points or "." in cell
            if "," in cell:
                commas.append((row.line, cell))
    if commas and (points or all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise FofbError(
            f"line {line}: the comma in {cell} could mark decimals or thousands; save the file "
            "with decimal points and no thousands separators"
        )
    as_python = str.maketrans(",dD", ".ee")
    return np.array([[float(c.translate(as_python)) for c in row.cells[labels:]] for row in rows])
