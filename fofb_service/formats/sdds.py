"""Opens SDDS files, as text or binary, with the optional package pysdds."""

import io
import math
import re
from collections.abc import Iterator
from typing import IO, Any, Literal

from ..errors import FofbError
from ..files import decoded
from .limits import MAX_TEXT_BYTES, MAX_TEXT_VALUES
from .opening import read_whole

_BYTES = {"character": 1, "short": 2, "long": 4, "float": 4, "long64": 8, "double": 8}
_BYTES |= {f"u{kind}": size for kind, size in _BYTES.items()} | {"longdouble": 16}
_SEARCHED_BYTES = 2**22  # room for the header of the widest record
_LONG_ROW_COUNT = -(2**31)  # says that the count follows, in eight bytes


def read_sdds(stream: IO[bytes]) -> Any:
    """Check the sizes that a file declares, and then return it as a `pysdds.SDDSFile`."""
    try:
        import pysdds
    except ImportError as error:
        raise FofbError(
            'SDDS files need pysdds: install the package with its "sdds" extra'
        ) from error
    content = _tidied(read_whole(stream))
    head = pysdds.read(io.BufferedReader(io.BytesIO(content)), header_only=True)
    if end_of_head := re.search(rb"(?s)&data\b.*?&end[^\n]*\n", content):
        pages = io.BytesIO(content[end_of_head.end() :])
        (_check_binary if head.mode == "binary" else _check_text)(head, pages)
    return pysdds.read(io.BufferedReader(io.BytesIO(content)))


def numeric_columns(file: Any) -> list[Any]:
    return [column for column in file.columns if column.type not in ("string", "character")]


def _tidied(content: bytes) -> bytes:
    """Return text as pysdds takes it, however an editor saved it. A binary file stays as it is."""
    start = content[:_SEARCHED_BYTES]
    if content.startswith(b"SDDS") and not re.search(rb"mode\s*=\s*\"?ascii", start):
        return content
    text = decoded(content).replace("\u00a0", " ")
    text = re.sub(r"(?<![ \t])[ \t]*+(?:\r\n?|\n)", "\n", text)
    head, mark, data = text.partition("&data")
    if not re.search(r"no_row_counts\s*=\s*[1-9]", data[:_SEARCHED_BYTES]):  # they end its pages
        data = re.sub(r"\n{2,}", "\n", data)
    return (re.sub(r"\n{2,}", "\n", head) + mark + data).encode("ascii", "replace")


def _check_rows(head: Any, rows: int) -> None:
    """Raise if a page declares too many rows, as pysdds allocates them before it reads any."""
    texts = len(head.columns) - len(numeric_columns(head))
    if rows * texts > MAX_TEXT_VALUES or not 0 <= rows * len(head.columns) <= MAX_TEXT_BYTES // 2:
        raise FofbError(f"a page declares {rows} rows of {len(head.columns)}, which is too large")


def _stored_parameters(head: Any) -> list[str]:
    return [each.type for each in head.parameters if each.fixed_value is None]


class _BinaryPages:
    """This class steps through the pages of a binary file, without keeping their values."""

    def __init__(self, data: io.BytesIO, endianness: Literal["little", "big"]) -> None:
        self._data, self._endianness, self._end = data, endianness, len(data.getbuffer())

    def has_more(self) -> bool:
        return self._data.tell() < self._end

    def integer(self, size: int = 4) -> int:
        return int.from_bytes(self._data.read(size), self._endianness, signed=True)

    def skip(self, types: list[str], count: int) -> None:
        """Pass over `count` rows of these types. A string is its length and then its bytes."""
        if "string" not in types:
            size = max(count, 0) * sum(_BYTES[kind] for kind in types)
            self._data.seek(min(size, self._end), io.SEEK_CUR)
            return
        while count > 0 and self.has_more():
            count -= 1
            for kind in types:
                self._data.seek(_BYTES.get(kind) or max(self.integer(), 0), io.SEEK_CUR)


def _check_binary(head: Any, data: io.BytesIO) -> None:
    pages, columns = _BinaryPages(data, head.endianness), [column.type for column in head.columns]
    while pages.has_more():
        if (rows := pages.integer()) == _LONG_ROW_COUNT:
            rows = pages.integer(8)
        _check_rows(head, rows)
        pages.skip(_stored_parameters(head), 1)
        for array in head.arrays:
            pages.skip([array.type], math.prod(pages.integer() for _ in range(array.dimensions)))
        for types in [[kind] for kind in columns] if head.data.column_major_order else [columns]:
            pages.skip(types, rows)


def _check_text(head: Any, data: io.BytesIO) -> None:
    lines = (line for line in data if line.strip() and not line.startswith(b"!"))
    while not head.data.no_row_counts:
        for _ in _stored_parameters(head):
            next(lines, b"")
        for _ in head.arrays:
            _skip_text_array(lines)
        if not (declared := _without_comment(next(lines, b""))).isdigit():
            return
        _check_rows(head, rows := int(declared))
        if not all(next(lines, b"") for _ in range(rows)):
            raise EOFError(f"a page ends before its {rows} rows")


def _skip_text_array(lines: Iterator[bytes]) -> None:
    """Pass over an array, which is a line of its dimensions and then its values."""
    count = math.prod(map(int, _without_comment(next(lines, b"")).split()))
    if count > MAX_TEXT_VALUES:
        raise FofbError(f"an array declares {count} values, which is too large")
    while count > 0 and (line := next(lines, b"")):
        count -= len(line.split())


def _without_comment(line: bytes) -> bytes:
    return line.split(b"!")[0].strip()
