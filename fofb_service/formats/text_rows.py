"""Splits text into rows of cells, whatever its encoding, line ends and delimiter."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from ..errors import FofbError
from ..files import text_encoding
from .limits import MAX_TEXT_BYTES, MAX_TEXT_VALUES

log = logging.getLogger(__name__)

_SURE_DELIMITERS = ("\t", ";", "|")  # which are never part of a number or a name
_DELIMITERS = (*_SURE_DELIMITERS, ",", " ")
_COMMENT = re.compile(r'"?(#|%|//|!|sep=|@ |\$ +%)')  # the last two are TFS's
_NUMBER = re.compile(r"(?i)[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)")
_LONGEST_LINE = 2**21
_LONGEST_REMARK = 1000
_SAMPLE_CHARACTERS = 2000  # of a line: enough to tell its delimiter
_MOST_TITLES = 50
_TIDY = str.maketrans({"−": "-", "\u00a0": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_NOT_UTF_8 = re.compile("[\udc80-\udcff]+")


@dataclass(frozen=True)
class Layout:
    """The limits and conventions of one kind of table."""

    most_rows: int
    most_columns: int
    too_large: str
    """The message for a table that is beyond the limits."""
    has_times: bool = False
    """Whether a column may hold times. A first column of 1, 2, 3 is then read as values."""


@dataclass
class Row:
    line: int
    cells: list[str]

    def remark(self, delimiter: str) -> str:
        """Return the row as a line of text, for a title or a header."""
        return delimiter.join(self.cells)[:_LONGEST_REMARK]


def read_rows(stream: IO[bytes], layout: Layout) -> tuple[list[Row], dict[int, str], str]:
    """Return the rows that have content, the comments by their line numbers, and the delimiter."""
    lines, comments = _read_lines(stream, layout)
    delimiter = _find_delimiter([text for _, text in lines[-10:]])
    return _split_lines(lines, layout, delimiter), comments, delimiter


def _read_lines(stream: IO[bytes], layout: Layout) -> tuple[list[tuple[int, str]], dict[int, str]]:
    """Return the lines that have content, and the comments, each with its line's number."""
    lines: list[tuple[int, str]] = []
    comments: dict[int, str] = {}
    legacy = []
    for number, raw in _bounded_lines(stream, layout, lines):
        text, is_legacy = _tidied(raw)
        if _COMMENT.match(text.lstrip()) and not text.lstrip().startswith(("#N/A", "#DIV")):
            comments[number] = text[:_LONGEST_REMARK]
            continue
        if is_legacy:
            legacy.append(number)
        if lines and lines[-1][1].count('"') % 2 and text.count('"') % 2:
            lines[-1] = lines[-1][0], f"{lines[-1][1]} {text}"  # a line break within quotes
        elif text.strip():
            lines.append((number, re.split(r"\s#\s", text)[0] if "#" in text else text))
    if not lines:
        raise FofbError("it is empty")
    if legacy:
        log.warning("line %d is not UTF-8, so its names are read as Western European", legacy[0])
    return lines, comments


def _bounded_lines(
    stream: IO[bytes], layout: Layout, kept: list[tuple[int, str]]
) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, and raise as soon as the file is too large or is no text.

    `kept` is the caller's growing list of the lines that have content.
    """
    encoding = text_encoding(stream.read(256))
    stream.seek(0)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    size = 0
    with io.TextIOWrapper(stream, encoding, errors) as file:
        for number, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if "\0" in text:
                raise FofbError(_explain_zero_byte(number, text, kept))
            size += len(text)
            too_long = number > 8 * layout.most_rows or len(kept) > layout.most_rows + _MOST_TITLES
            too_wide = len(text) == _LONGEST_LINE or (len(kept) < 5 and _too_wide(text, layout))
            if too_long or too_wide or size > MAX_TEXT_BYTES:
                raise FofbError(layout.too_large)
            yield number, text


def _explain_zero_byte(number: int, text: str, before: list[tuple[int, str]]) -> str:
    if not (before and _is_text([*before, (number, re.sub("[\0\n]", "", text))])):
        return "it is binary, and none of .mat, .npy, .npz, HDF5 or SDDS"
    if text.endswith("\0"):
        return f"it ends in zero bytes at line {number}, as if half-written"
    return f"line {number} has a zero byte, which no text has"


def _tidied(text: str) -> tuple[str, bool]:
    """Return a line without its end or invisible marks, and whether it was not in UTF-8."""
    legacy_runs = 0
    if not text.isascii():
        text, legacy_runs = _NOT_UTF_8.subn(_as_western, text)
        text = text.translate(_TIDY)
    text = re.sub(r"^\* +(?=\w)", "", text.rstrip("\n\x1a"))  # TFS's mark of the header
    return text, legacy_runs > 0


def _as_western(match: re.Match[str]) -> str:
    """Decode bytes that are not UTF-8. The wrong code page can change a name, but not a number."""
    return match[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _is_text(lines: list[tuple[int, str]]) -> bool:
    """Say whether lines are text. Some binary formats start with letters, but none with numbers."""
    texts = [text.replace("\t", " ") for _, text in lines]
    return all(map(str.isprintable, texts)) and any(re.search(r"\d", text) for text in texts)


def _too_wide(text: str, layout: Layout) -> bool:
    if len(text) < 2 * layout.most_columns:
        return False
    return sum(map(is_number, _split(text, _find_delimiter([text])))) > layout.most_columns + 1


def _split_lines(lines: list[tuple[int, str]], layout: Layout, delimiter: str) -> list[Row]:
    rows, cells = [], 0
    for number, text in lines:
        row = Row(number, _split(text, delimiter))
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


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _find_delimiter(sample: list[str]) -> str:
    """Return the delimiter that splits most lines, and yields the most numbers and least else.

    Spaces come last of all, as they also part the words of a name such as `BPM 1`.
    """
    sample = [text[:_SAMPLE_CHARACTERS] for text in sample]
    for delimiter in _SURE_DELIMITERS:
        rows = [_split(text, delimiter) for text in sample]
        if all(map(_is_mostly_numbers, _below_titles(rows))):
            return delimiter
    return max(_DELIMITERS, key=lambda each: _merit([_split(text, each) for text in sample]))


def _below_titles(rows: list[list[str]]) -> list[list[str]]:
    """Return the second half of a sample's rows, as any titles are in the first."""
    return rows[len(rows) // 2 :]


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = sum(map(bool, cells))
    return filled > 1 and 2 * sum(map(is_number, cells)) >= filled


def _merit(rows: list[list[str]]) -> tuple[bool, bool, bool, int]:
    """Rank a splitting by four tests, of which the first matters most.

    It should give numbers, split most rows, leave no sure delimiter inside a cell, and give few
    cells that are not numbers.
    """
    numbers = [is_number(cell) for row in rows if len(row) > 1 for cell in row if cell]
    is_split = [len(row) > 1 for row in _below_titles(rows)]
    characters = {each for row in _below_titles(rows) for cell in row for each in cell}
    return (
        any(numbers),
        2 * sum(is_split) > len(is_split),
        characters.isdisjoint(_SURE_DELIMITERS),
        2 * sum(numbers) - len(numbers),
    )
