"""Opens SDDS files, as text or binary, with the optional package pysdds."""

import io
import math
import re
from typing import IO, Any

from ..errors import FofbError
from ..files import text_encoding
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
    text = content.decode(text_encoding(start[:256]), "replace").rstrip("\x1a")
    text = re.sub(r"(?<![ \t])[ \t]*+(?:\r\n?|\n)", "\n", text.replace("\u00a0", " "))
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


def _check_binary(head: Any, data: io.BytesIO) -> None:
    end = len(data.getbuffer())

    def number(size: int = 4) -> int:
        return int.from_bytes(data.read(size), head.endianness, signed=True)

    def skip(types: list[str], count: int) -> None:
        if "string" not in types:
            data.seek(min(max(count, 0) * sum(_BYTES[kind] for kind in types), end), io.SEEK_CUR)
            return
        while count > 0 and data.tell() < end:
            count -= 1
            for kind in types:
                data.seek(_BYTES.get(kind) or max(number(), 0), io.SEEK_CUR)

    columns = [column.type for column in head.columns]
    while data.tell() < end:
        rows = number(8) if (rows := number()) == _LONG_ROW_COUNT else rows
        _check_rows(head, rows)
        skip(_stored_parameters(head), 1)
        for array in head.arrays:
            skip([array.type], math.prod(number() for _ in range(array.dimensions)))
        for types in [[kind] for kind in columns] if head.data.column_major_order else [columns]:
            skip(types, rows)


def _check_text(head: Any, data: io.BytesIO) -> None:
    lines = (line for line in data if line.strip() and not line.startswith(b"!"))
    while not head.data.no_row_counts:
        for _ in _stored_parameters(head):
            next(lines, b"")
        for _ in head.arrays:
            count = math.prod(map(int, next(lines, b"").split(b"!")[0].split()))
            if count > MAX_TEXT_VALUES:
                raise FofbError(f"an array declares {count} values, which is too large")
            while count > 0 and (line := next(lines, b"")):
                count -= len(line.split())
        if not (declared := next(lines, b"").split(b"!")[0].strip()).isdigit():
            return
        _check_rows(head, int(declared))
        if sum(1 for _ in zip(range(int(declared)), lines, strict=False)) < int(declared):
            raise EOFError(f"a page ends before its {int(declared)} rows")
