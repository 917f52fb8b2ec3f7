"""Reads MATLAB's files of v4 to v7, as in MathWorks' "MAT-File Format". Those of v7.3 are HDF5.

SciPy reads them, but it allocates whatever a variable declares, and recurses as deep as it is
nested. So each variable is first measured here, without keeping any of it.
"""

import math
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import FofbError
from .limits import MAX_CELLS, MAX_NESTING, SEARCH_DEPTH, SEARCH_WIDTH, check_bytes

_MATRIX, _COMPRESSED = 14, 15  # the types of element
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # and of array
_NUMERIC = range(6, 16)
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the elements of numbers and text
_COMPLEX = 0x800  # among an array's flags
_LONGEST_HEADER = 4096  # bytes of flags, dimensions or a name
_PIECE_BYTES = 2**16
_LAST_V4_TYPE = 52  # its tens give the type of number, and its units full, text or sparse


@dataclass(frozen=True)
class Variable:
    """A variable of numbers, text, cells or structs, as its header describes it."""

    name: str
    shape: tuple[int, ...]
    is_nested: bool
    """Whether the variable is a cell or a struct."""
    measure: Callable[[int], int]
    """A function that returns the bytes that the variable's data take, or raises if that is over
    the given limit."""


def is_version_4(start: bytes) -> bool:
    """Say whether a file starts as one of v4 does, which has no signature.

    Its first variable has five integers (a type, the rows, the columns, whether it is complex, and
    the length of its name) and then that name. The type's thousands give the byte order.
    """
    for order, least_type in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", start[:20].ljust(20, b"?"))
        is_named = re.fullmatch(rb"[A-Za-z][ -~]*\0", start[20:][:length])
        if 0 <= kind - least_type <= _LAST_V4_TYPE and is_complex <= 1 and is_named:
            return True
    return False


def load_variables(
    stream: IO[bytes], wanted: Callable[[Variable], bool], limit_bytes: int
) -> tuple[dict[str, NDArray[Any]], list[FofbError]]:
    """Return the `wanted` variables, and an error for each one that was too large to read."""
    import scipy.io  # slow to import

    is_old = is_version_4(stream.read(_LONGEST_HEADER))
    stream.seek(0)
    names, refusals = [], []
    for variable in filter(wanted, _version_4(stream) if is_old else _version_5(stream)):
        try:
            limit_bytes -= variable.measure(limit_bytes)
        except FofbError as error:
            refusals.append(error)
        else:
            names.append(variable.name)
    if not names:  # SciPy would read them all
        return {}, refusals
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):  # about objects, which are passed over
        content: dict[str, Any] = scipy.io.loadmat(stream, variable_names=names)  # type: ignore[arg-type,unused-ignore]
    return {name: content[name] for name in names}, refusals


def arrays_by_path(variables: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return the variables and every array inside them, by paths such as `setup.orm`."""
    return dict(item for name, value in variables.items() for item in _walk(name, value))


def _walk(name: str, value: object, depth: int = 0) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield a variable and each array inside it, with its path as MATLAB would write it."""
    if not isinstance(value, np.ndarray) or depth > SEARCH_DEPTH:
        return
    yield name, value
    if value.dtype.hasobject and value.size <= SEARCH_WIDTH:
        for number, element in enumerate(value.ravel(order="F"), 1):
            if not value.dtype.names:
                yield from _walk(f"{name}{{{number}}}", element, depth + 1)
            lead = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from _walk(f"{lead}.{field}", element[field], depth + 1)


def _version_4(stream: IO[bytes]) -> Iterator[Variable]:
    import scipy.io

    def measure(name: str, count: int, room: int) -> int:
        check_bytes(name, 8 * count, room)
        return 8 * count

    seen: set[str] = set()
    for name, shape, kind in scipy.io.whosmat(stream, chars_as_strings=False):  # type: ignore[arg-type,unused-ignore]
        _check_is_new(name, seen)
        if kind != "sparse":
            yield Variable(name, shape, False, partial(measure, name, math.prod(shape)))


def _version_5(stream: IO[bytes]) -> Iterator[Variable]:
    """Yield the variables of a file. Each must be measured, if at all, before the next is taken."""
    seen: set[str] = set()
    for element in _elements(stream):
        kind, flags, shape, name = element.header()
        _check_is_new(name, seen)
        if name and kind in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            measure = partial(element.measure, name, kind, flags, shape)
            yield Variable(name, shape, kind in (_CELL, _STRUCT), measure)


def _check_is_new(name: str, seen: set[str]) -> None:
    if name and name in seen:  # SciPy would read the first, whichever was measured
        raise FofbError(f"it has two variables called {name}")
    seen.add(name)


def _elements(stream: IO[bytes]) -> Iterator["_Element"]:
    order = "<" if stream.read(128).endswith(b"IM") else ">"
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = stream.tell() + size
        element = _Element(_pieces(stream, size, packed=kind == _COMPRESSED), order)
        if kind == _COMPRESSED:
            kind, size = element.words(2)
        if kind == _MATRIX and size:
            yield element
        stream.seek(end - 1)
        if not stream.read(1):
            raise EOFError("it ends in the middle of a variable")


def _pieces(stream: IO[bytes], size: int, packed: bool) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while piece := stream.read(min(size, _PIECE_BYTES)):
        size -= len(piece)
        if not packed:
            yield piece
        while packed and (inflated := inflater.decompress(piece, _PIECE_BYTES)):
            yield inflated
            piece = inflater.unconsumed_tail


class _Element:
    """A reader of one variable's bytes, which takes them in the order in which SciPy will."""

    def __init__(self, pieces: Iterator[bytes], order: str) -> None:
        self._pieces, self._order = pieces, order
        self._buffer, self._at = b"", 0  # `_at` passes the buffer's end when data are skipped
        self._cells = 0
        self._data_bytes = 0

    def _read(self, count: int) -> bytes:
        while self._at + count > len(self._buffer):
            if (piece := next(self._pieces, None)) is None:
                raise EOFError("a variable ends too soon")
            passed = min(self._at, len(self._buffer))
            self._buffer, self._at = self._buffer[passed:] + piece, self._at - passed
        self._at += count
        return self._buffer[self._at - count : self._at]

    def words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{count}I", self._read(4 * count))

    def _tag(self) -> tuple[int, int]:
        """Return the sizes of the data and of the padding that follow.

        Up to four bytes of data may lie in the tag itself.
        """
        short, kind = divmod(self.words(1)[0], 2**16)
        if kind not in _DATA_TYPES:  # SciPy would crash
            raise ValueError(f"it has data of the unknown type {kind}")
        if short:
            return short, 4 - short
        (size,) = self.words(1)
        return size, -size % 8

    def _small_data(self) -> bytes:
        size, padding = self._tag()
        if size > _LONGEST_HEADER:
            raise ValueError("an array's header is too long")
        return self._read(size + padding)[:size]

    def _skip_data(self) -> int:
        size, padding = self._tag()
        self._at += size + padding
        self._data_bytes += size
        return size

    def _numbers(self) -> tuple[int, ...]:
        data = self._small_data()
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def header(self) -> tuple[int, int, tuple[int, ...], str]:
        """Read an array's class, flags, shape and name."""
        flags = self.words(4)[2]
        if (kind := flags & 0xFF) == _OPAQUE:
            return kind, flags, (), ""
        return kind, flags, self._numbers(), self._small_data().decode("latin-1")

    def measure(
        self, name: str, kind: int, flags: int, shape: tuple[int, ...], room: int, depth: int = 0
    ) -> int:
        """Pass over the rest of an array, and return the bytes of data in the variable so far.

        Raises as soon as the variable is known to be beyond a limit.
        """
        if depth > MAX_NESTING:
            raise FofbError(f"{name} is nested too deeply: the limit is {MAX_NESTING} levels")
        members = self._skip_to_members(kind, flags, math.prod(shape))
        if self._cells > MAX_CELLS:
            raise FofbError(f"{name} is too large: the limit is {MAX_CELLS:,} cells and fields")
        check_bytes(name, self._data_bytes, room)
        for _ in range(members):
            if self.words(2)[1]:
                self.measure(name, *self.header()[:3], room, depth + 1)
        return self._data_bytes

    def _skip_to_members(self, kind: int, flags: int, count: int) -> int:
        """Pass over an array's own data, and return the number of arrays that it contains."""
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                self._skip_data()  # its class's name
            (name_bytes,) = self._numbers()
            members = count * (self._skip_data() // name_bytes)
            self._cells += max(members, count)
            return members
        if kind in (_CELL, _FUNCTION, _OPAQUE):
            for _ in range(3 * (kind == _OPAQUE)):
                self._skip_data()  # its names
            members = count if kind == _CELL else 1
            self._cells += members
            return members
        for _ in range(1 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX)):
            self._skip_data()
        self._data_bytes += 4 * count * (kind == _CHAR)  # SciPy pads text to its declared size
        return 0
