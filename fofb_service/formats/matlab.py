"""MATLAB's files, v5 and v7.3, with or without the Middle Layer's (MML) form; and plain HDF5."""

import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..config import MAX_DEVICES
from ..errors import FofbError
from .matrix import Matrix, check_size, is_matrix

_MATRIX, _COMPRESSED = 14, 15  # MAT v5's element types
_STRUCT, _NUMERIC = 2, range(6, 16)  # and its array classes
_LARGEST_STRUCT = 12 * 8 * MAX_DEVICES**2  # four blocks, each with its two raw measurements

Field = Callable[..., NDArray[Any] | None]
"""Looks up a nested field of one element of an MML struct."""


def _mml_plane(field: Field) -> Matrix | None:
    data = field("Data")
    if data is None or not is_matrix(data.shape, data.dtype):
        return None
    known: dict[str, NDArray[Any]] = {}
    for device, group, count in zip(
        ("bpm", "corrector"), ("Monitor", "Actuator"), data.shape, strict=True
    ):
        status, places = field(group, "Status"), field(group, "DeviceList")
        if status is not None and status.size == count:
            known[f"{device}_off"] = status.ravel() == 0
        if places is not None and places.shape == (count, 2):
            family = _text(field(group, "FamilyName"))
            known[f"{device}_names"] = np.array([f"{family}({a:g},{b:g})" for a, b in places])
    return Matrix.of(data, _text(field("UnitsString")) or None, **known)


def _text(value: NDArray[Any] | None) -> str:
    return "" if value is None else "".join(map(str, value.ravel())).strip()


def _with_planes(
    plain: dict[str, Matrix], structs: dict[str, list[Field]], variable: str | None
) -> dict[str, Matrix]:
    """Adds the diagonal blocks of each 2 x 2 MML struct, or the only block of a 1 x 1.

    The blocks are `x` and `y` or, where that would be ambiguous, `Rmat.x` and `Rmat.y`.
    """
    for name, blocks in structs.items():
        prefix = f"{name}." if variable or len(structs) > 1 or {"x", "y"} & set(plain) else ""
        keys = [f"{prefix}x", f"{prefix}y"] if len(blocks) == 2 else [name]
        for key, field in zip(keys, blocks, strict=True):
            if matrix := _mml_plane(field):
                plain[key] = matrix
    return plain


def _diagonal(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    return {(1, 1): [(0, 0)], (2, 2): [(0, 0), (1, 1)]}.get(shape, [])  # type: ignore[arg-type]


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
        if kind != _MATRIX or (flags & 0xFF != _STRUCT and flags & 0xFF not in _NUMERIC):
            continue
        (dims_bytes,) = struct.unpack_from(f"{order}I", start, 28)
        shape = struct.unpack_from(f"{order}{dims_bytes // 4}i", start, 32)
        at = 32 + -(-dims_bytes // 8) * 8
        short, length = struct.unpack_from(f"{order}II", start, at)
        at, length = (at + 4, short >> 16) if short >> 16 else (at + 8, length)
        yield start[at : at + length].decode("latin-1"), flags & 0xFF, shape, size


def read_mat5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    import scipy.io  # slow to import

    wanted = []
    for name, kind, shape, size in _mat5_index(stream):
        if not name or len(shape) != 2 or (variable or name).partition(".")[0] != name:
            continue
        if kind == _STRUCT and size > _LARGEST_STRUCT:
            raise FofbError(f"{name} is too large: the limit is {MAX_DEVICES} BPMs or correctors")
        if kind == _STRUCT or min(shape) > 1 or variable:  # a vector has two dimensions too
            check_size(*shape)
            wanted.append(name)
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):  # about objects, which are passed over
        content: dict[str, Any] = scipy.io.loadmat(stream, variable_names=wanted)  # type: ignore[arg-type,unused-ignore]

    def fields_of(element: Any) -> Field:
        def field(*names: str) -> NDArray[Any] | None:
            value = np.array(element)
            for name in names:
                if value.size != 1 or name not in (value.dtype.names or ()):
                    return None
                value = value[name].item()
            return value

        return field

    plain, structs = {}, {}
    for name in wanted:
        array = content[name]
        if "Data" in (array.dtype.names or ()) and _diagonal(array.shape):
            structs[name] = [fields_of(array[at]) for at in _diagonal(array.shape)]
        elif is_matrix(array.shape, array.dtype):
            plain[name] = Matrix.of(array)
    return _with_planes(plain, structs, variable)


def read_hdf5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    """MATLAB writes arrays transposed, and marks each with its class."""
    import h5py  # slow to import, and seldom needed

    def load(dataset: Any) -> NDArray[Any]:
        if dataset.external or dataset.is_virtual:
            raise FofbError(f"{dataset.name} keeps its data in another file, which is not read")
        if dataset.ndim == 2:
            check_size(*dataset.shape)
        values: NDArray[Any] = np.asarray(dataset[()])
        if dataset.attrs.get("MATLAB_class") == b"char":
            empty = dataset.attrs.get("MATLAB_empty")
            return np.array([] if empty else [chr(code) for code in values.ravel()])
        return values.T if "MATLAB_class" in dataset.attrs else values

    def fields_of(group: Any, at: tuple[int, int] | None) -> Field:
        def field(*names: str) -> NDArray[Any] | None:
            node = group
            for name in names:
                if not isinstance(node, h5py.Group) or not isinstance(
                    node.get(name, getlink=True), h5py.HardLink
                ):
                    return None
                # Each field of a struct array is an array of references.
                node = file[node[name][at]] if node is group and at else node[name]
            return load(node) if isinstance(node, h5py.Dataset) else None

        return field

    plain: dict[str, Matrix] = {}
    structs: dict[str, list[Field]] = {}

    def visit(name: str, node: Any) -> None:
        chosen = variable is None or name in (variable.lstrip("/"), variable.partition(".")[0])
        in_struct = "MATLAB_class" in node.parent.attrs
        if not chosen or name.startswith("#") or (in_struct and variable is None):
            return
        kind = node.attrs.get("MATLAB_class")
        if kind == b"struct" and "/" not in name and isinstance(node.get("Data"), h5py.Dataset):
            data = node["Data"]
            places = _diagonal(data.shape) if data.dtype.kind == "O" else [None]
            if places:
                structs[name] = [fields_of(node, at) for at in places]
        elif isinstance(node, h5py.Dataset) and kind not in (b"char", b"logical"):
            shape = node.shape or ()
            if min(shape, default=0) > 1 and is_matrix(shape, node.dtype):
                units = node.attrs.get("units")
                text = units.decode() if isinstance(units, bytes) else units
                plain[name] = Matrix.of(load(node), None if text is None else str(text))

    with h5py.File(stream, "r") as file:
        file.visititems(visit)
        return _with_planes(plain, structs, variable)
