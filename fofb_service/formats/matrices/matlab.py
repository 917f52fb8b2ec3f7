"""MATLAB's files up to v7. Those of v7.3 are HDF5."""

import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...config import MAX_DEVICES
from .collector import Collector
from .matrix import Matrix
from .middle_layer import Field, add_planes, diagonal

_MATRIX, _COMPRESSED = 14, 15  # MAT v5's element types
_NESTED, _NUMERIC = (1, 2), range(6, 16)  # and its array classes: cells and structs, numbers
_LARGEST_STRUCT = 12 * 8 * MAX_DEVICES**2  # four blocks, each with its two raw measurements
MAX_DEPTH = 8
MAX_ELEMENTS = 64  # a longer cell or struct array is a lattice or a log, and is not searched


def is_mat5(start: bytes) -> bool:
    return start[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def top_name(variable: str) -> str:
    """The variable that a path such as `setup.orm` or `blocks{2}` starts at."""
    return re.split(r"[./{(]", variable.lstrip("/"))[0]


def _mat5_index(stream: IO[bytes]) -> Iterator[tuple[str, int, tuple[int, ...], int]]:
    """Name, class, shape and unpacked bytes of each array, from its first bytes alone.

    scipy's `whosmat` would do, but it raises on the MATLAB objects that real files hold.
    """
    order = "<" if stream.read(128).endswith(b"IM") else ">"
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = stream.tell() + size
        start = stream.read(min(size, 1024))
        start = zlib.decompressobj().decompress(start, 256) if kind == _COMPRESSED else tag + start
        stream.seek(end - 1)
        if not stream.read(1):
            raise EOFError("it ends in the middle of a variable")
        kind, size, _, _, flags = struct.unpack_from(f"{order}5I", start)
        if kind != _MATRIX or flags & 0xFF not in (*_NESTED, *_NUMERIC):
            continue
        (dims_bytes,) = struct.unpack_from(f"{order}I", start, 28)
        shape = struct.unpack_from(f"{order}{dims_bytes // 4}i", start, 32)
        at = 32 + -(-dims_bytes // 8) * 8
        short, length = struct.unpack_from(f"{order}II", start, at)
        at, length = (at + 4, short >> 16) if short >> 16 else (at + 8, length)
        yield start[at : at + length].decode("latin-1"), flags & 0xFF, shape, size


def load_variables(stream: IO[bytes], names: list[str] | None = None) -> dict[str, NDArray[Any]]:
    """These variables, or else all that hold numbers."""
    import scipy.io  # slow to import

    if names is None:
        names = [name for name, *_ in _mat5_index(stream) if name]
    if not names:  # SciPy would read them all
        return {}
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):  # about objects, which are passed over
        content: dict[str, Any] = scipy.io.loadmat(stream, variable_names=names)  # type: ignore[arg-type,unused-ignore]
    return {name: content[name] for name in names}


def walk(name: str, value: object, depth: int = 0) -> Iterator[tuple[str, NDArray[Any]]]:
    """Each array of numbers inside a variable, with its path as MATLAB would write it."""
    if not isinstance(value, np.ndarray) or depth > MAX_DEPTH:
        return
    if not value.dtype.hasobject:
        yield name, value
    elif value.size <= MAX_ELEMENTS:
        for number, element in enumerate(value.ravel(order="F"), 1):
            if not value.dtype.names:
                yield from walk(f"{name}{{{number}}}", element, depth + 1)
            lead = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from walk(f"{lead}.{field}", element[field], depth + 1)


def read_mat5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    found, wanted = Collector(variable), []
    for name, kind, shape, size in _mat5_index(stream):
        if not name or len(shape) != 2 or top_name(variable or name) != name:
            continue
        if kind in _NESTED:
            if size <= _LARGEST_STRUCT or found.fits(size // 8 // MAX_DEVICES, MAX_DEVICES):
                wanted.append(name)
        elif (min(shape) > 1 or variable) and found.fits(*shape):
            wanted.append(name)

    structs = {}
    for name, value in load_variables(stream, wanted).items():
        if "Data" in (value.dtype.names or ()) and diagonal(value.shape):
            structs[name] = [_fields_of(value[at]) for at in diagonal(value.shape)]
            if variable in (None, name):
                continue
        for path, array in walk(name, value):
            found.offer(path, array.shape, array.dtype, array.view, nested=path != name)
    add_planes(found, structs)
    return found.finish()


def _fields_of(element: Any) -> Field:
    def field(*names: str) -> NDArray[Any] | None:
        value = np.array(element)
        for name in names:
            if value.size != 1 or name not in (value.dtype.names or ()):
                return None
            value = value[name].item()
        return value

    return field
