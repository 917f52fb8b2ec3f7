"""HDF5: plain, or as MATLAB v7.3, pySC and aphla write it. h5py is slow to import."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from .collector import Collector
from .matlab import MAX_DEPTH, MAX_ELEMENTS, top_name
from .matrix import Matrix, as_text, check_size, plane_kinds
from .middle_layer import Field, add_planes, diagonal

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(start: bytes) -> bool:
    return start.startswith(_SIGNATURE) or start[512:520] == _SIGNATURE


def is_matlab(node: Any) -> bool:
    """MATLAB marks each array with its class, and writes it transposed."""
    return "MATLAB_class" in node.attrs


def check_local(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise FofbError(f"{dataset.name} keeps its data in another file, which is not read")


def datasets(file: Any) -> Iterator[tuple[str, Any]]:
    """Each dataset with its path. Within MATLAB's structs and cells, that is as MATLAB has it."""
    import h5py

    seen = set()

    def walk(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if node.id in seen or depth > 4 * MAX_DEPTH:
            return
        seen.add(node.id)
        if isinstance(node, h5py.Group):
            for key in node:
                if key[:1] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink):
                    joint = "." if is_matlab(node) else "/" * bool(name)
                    yield from walk(name + joint + key, node[key], depth + 1)
        elif not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        elif not h5py.check_ref_dtype(node.dtype):
            if node.attrs.get("MATLAB_class") not in (b"char", b"logical"):
                yield name, node
        elif node.size <= MAX_ELEMENTS:
            check_local(node)
            struct, _, field = name.rpartition(".")  # unless a cell, it is a struct array's field
            for number, reference in enumerate(np.ravel(node[()]), 1):
                path = f"{name}{{{number}}}" if is_matlab(node) else f"{struct}({number}).{field}"
                if reference:
                    yield from walk(path, file[reference], depth + 1)

    return walk("", file, 0)


def read_hdf5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    import h5py

    found = Collector(variable)
    with h5py.File(stream, "r") as file:
        structs = dict(_middle_layer_structs(file, variable))
        for name, dataset in datasets(file):
            if variable is None and top_name(name) in structs:
                continue
            shape = dataset.shape[::-1] if is_matlab(dataset) else dataset.shape
            units = dataset.attrs.get("units")
            found.offer(
                name,
                shape,
                dataset.dtype,
                partial(_load, dataset),
                None if units is None else as_text(units),
                nested=is_matlab(dataset) and top_name(name) != name,
                aside=_is_beside_pysc(dataset),
                **(_labels(dataset) if len(shape) == 2 else {}),
            )
        add_planes(found, structs)
    return found.finish()


def _is_beside_pysc(dataset: Any) -> bool:
    """pySC keeps the errors and raw readings of a measurement beside its `matrix`."""
    group = dataset.parent
    return "matrix" in group and "input_names" in group and not dataset.name.endswith("/matrix")


def _labels(dataset: Any) -> dict[str, Any]:
    """aphla keeps names and planes in attributes, and pySC keeps names in the same group."""
    import h5py

    def listed(attribute: str, sibling: str, count: int) -> NDArray[Any] | None:
        values = dataset.attrs.get(attribute)
        if values is None and isinstance(dataset.parent.get(sibling, getlink=True), h5py.HardLink):
            node = dataset.parent[sibling]
            values = _load(node) if getattr(node, "shape", None) == (count,) else None
        return np.array(list(map(as_text, values))) if np.shape(values) == (count,) else None

    rows, columns = dataset.shape
    bpm_planes = listed("bpm_field", "output_planes", rows)
    corrector_planes = listed("cor_field", "input_planes", columns)
    return {
        "bpm_names": listed("bpm_name", "output_names", rows),
        "corrector_names": listed("cor_name", "input_names", columns),
        "row_kinds": None if bpm_planes is None else plane_kinds(bpm_planes),
        "column_kinds": None if corrector_planes is None else plane_kinds(corrector_planes),
    }


def _load(dataset: Any) -> NDArray[Any]:
    check_local(dataset)
    if dataset.ndim == 2:
        check_size(*dataset.shape)
    values: NDArray[Any] = np.asarray(dataset[()])
    if dataset.attrs.get("MATLAB_class") == b"char":
        empty = dataset.attrs.get("MATLAB_empty")
        return np.array([] if empty else [chr(code) for code in values.ravel()])
    return values.T if is_matlab(dataset) else values


def _middle_layer_structs(file: Any, variable: str | None) -> Iterator[tuple[str, list[Field]]]:
    import h5py

    def child(node: Any, name: str) -> Any:
        linked = isinstance(node, h5py.Group) and node.get(name, getlink=True)
        return node[name] if isinstance(linked, h5py.HardLink) else None

    def field(group: Any, at: tuple[int, int] | None, *names: str) -> NDArray[Any] | None:
        node = child(group, names[0])
        if node is not None and at:  # each field of a struct array is an array of references
            node = file[node[at]]
        for name in names[1:]:
            node = child(node, name)
        return _load(node) if isinstance(node, h5py.Dataset) else None

    for name in file:
        group = child(file, name)
        data = child(group, "Data")
        if (
            isinstance(data, h5py.Dataset)
            and is_matlab(group)
            and top_name(variable or name) == name
        ):
            places = diagonal(data.shape) if data.dtype.kind == "O" else [None]
            if places:
                yield name, [partial(field, group, at) for at in places]
