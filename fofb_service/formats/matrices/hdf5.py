"""Matrices in HDF5: plain, or as MATLAB v7.3, pySC and aphla write them."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...config import MAX_DEVICES
from ..hdf5 import child, datasets, is_matlab, load, stated_units
from ..names import as_names, top_name
from .collector import Collector
from .matrix import Matrix, plane_kinds
from .middle_layer import Field, add_planes, diagonal


def read_hdf5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    import h5py  # slow to import

    found = Collector(variable)
    with h5py.File(stream, "r") as file:
        structs = dict(_middle_layer_structs(file, variable))
        for name, dataset in datasets(file):
            if variable is None and top_name(name) in structs:
                continue
            shape = dataset.shape[::-1] if is_matlab(dataset) else dataset.shape
            found.offer(
                name,
                shape,
                dataset.dtype,
                partial(load, dataset),
                stated_units(dataset),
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

    def listed(attribute: str, sibling: str, count: int) -> NDArray[Any] | None:
        values = dataset.attrs.get(attribute)
        node = child(dataset.parent, sibling)
        if values is None and count <= MAX_DEVICES and getattr(node, "shape", None) == (count,):
            values = load(node)
        return as_names(values) if np.shape(values) == (count,) else None

    rows, columns = dataset.shape
    bpm_planes = listed("bpm_field", "output_planes", rows)
    corrector_planes = listed("cor_field", "input_planes", columns)
    return {
        "bpm_names": listed("bpm_name", "output_names", rows),
        "corrector_names": listed("cor_name", "input_names", columns),
        "row_kinds": None if bpm_planes is None else plane_kinds(bpm_planes),
        "column_kinds": None if corrector_planes is None else plane_kinds(corrector_planes),
    }


def _middle_layer_structs(file: Any, variable: str | None) -> Iterator[tuple[str, list[Field]]]:
    import h5py

    def field(group: Any, at: tuple[int, int] | None, *names: str) -> NDArray[Any] | None:
        node = child(group, names[0])
        if node is not None and at:  # each field of a struct array is an array of references
            node = file[node[at]]
        for name in names[1:]:
            node = child(node, name)
        return load(node) if isinstance(node, h5py.Dataset) else None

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
