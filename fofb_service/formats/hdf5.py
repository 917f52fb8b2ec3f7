"""HDF5, plain or as MATLAB v7.3 writes it. h5py is slow to import."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import FofbError
from .limits import MAX_MATRIX_BYTES, SEARCH_DEPTH, SEARCH_WIDTH, check_bytes
from .names import as_text


def is_matlab(node: Any) -> bool:
    """MATLAB marks each array with its class, and writes it transposed."""
    return "MATLAB_class" in node.attrs


def child(node: Any, name: str) -> Any:
    """A group's member, or None. No link is followed, as it may lead to another file."""
    import h5py

    link = isinstance(node, h5py.Group) and node.get(name, getlink=True)
    return node[name] if isinstance(link, h5py.HardLink) else None


def datasets(file: Any) -> Iterator[tuple[str, Any]]:
    """Each dataset with its path. Within MATLAB's structs and cells, that is as MATLAB has it."""
    import h5py

    seen = set()

    def walk(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if node is None or node.id in seen or depth > 4 * SEARCH_DEPTH:
            return
        seen.add(node.id)
        if isinstance(node, h5py.Group):
            joint = "." if is_matlab(node) else "/" * bool(name)
            for key in node:
                if key[:1] != "#":
                    yield from walk(name + joint + key, child(node, key), depth + 1)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            if node.attrs.get("MATLAB_class") not in (b"char", b"logical"):
                yield name, node
            if h5py.check_ref_dtype(node.dtype) and node.size <= SEARCH_WIDTH:
                struct, _, field = name.rpartition(".")  # unless a cell, it is a struct's field
                for n, reference in enumerate(np.ravel(read(node)), 1):
                    path = f"{name}{{{n}}}" if is_matlab(node) else f"{struct}({n}).{field}"
                    yield from walk(path, file[reference] if reference else None, depth + 1)

    return walk("", file, 0)


def check_storage(dataset: Any) -> None:
    """Raises unless any small part of it can be read from this file, in little memory."""
    if dataset.external or dataset.is_virtual:
        raise FofbError(f"{dataset.name} keeps its data in another file, which is not read")
    chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    if dataset.id.get_create_plist().get_nfilters():  # a packed chunk is unpacked whole
        check_bytes(f"each chunk of {dataset.name}", chunk_bytes, MAX_MATRIX_BYTES)


def read(dataset: Any) -> NDArray[Any]:
    """All of it, as it is stored."""
    check_storage(dataset)
    check_bytes(dataset.name, dataset.nbytes, MAX_MATRIX_BYTES)
    return np.asarray(dataset[()])


def load(dataset: Any) -> NDArray[Any]:
    """All of it, as its writer saw it."""
    values = read(dataset)
    if dataset.attrs.get("MATLAB_class") == b"char":
        codes = b"" if dataset.attrs.get("MATLAB_empty") else values.astype("<u2").tobytes()
        return np.array(codes.decode("utf-16-le", "replace"))
    return values.T if is_matlab(dataset) else values


def stated_units(dataset: Any) -> str | None:
    """From its attribute `units`, or the like."""
    for key in ("units", "unit", "Units", "Unit", "EGU", "egu"):
        if np.size(units := dataset.attrs.get(key, ())) == 1:
            return as_text(np.ravel(units)[0]) or None
    return None
