"""Reads the matrices in HDF5: plain, or as MATLAB v7.3, Octave, pySC and aphla write them."""

from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...config import MAX_DEVICES
from ..hdf5 import Contents, child, load, open_file, stated_units, writers_type
from ..names import as_names, top_name
from .collector import Collector
from .matrix import Matrix, plane_kinds
from .middle_layer import Field, Structs, diagonal


def read_hdf5(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    found = Collector(variable)
    with open_file(stream) as file:
        contents, structs = Contents(file, variable), Structs(found)
        for path, group in contents.groups.items():
            structs.offer(path, _struct_blocks(group))
        for path, dataset in contents.arrays.items():
            if structs.hide(path):
                continue
            is_transposed = bool(writers_type(dataset))
            found.offer(
                path,
                dataset.shape[::-1] if is_transposed else dataset.shape,
                dataset.dtype,
                partial(load, dataset),
                stated_units(dataset),
                nested=is_transposed and top_name(path) != path,
                aside=_is_beside_pysc(dataset),
                **(_labels(dataset) if dataset.ndim == 2 else {}),
            )
        structs.add_matrices()
        return found.finish()


def _is_beside_pysc(dataset: Any) -> bool:
    """Say whether a dataset holds the errors or raw readings that pySC keeps by its `matrix`."""
    group = dataset.parent
    return "matrix" in group and "input_names" in group and not dataset.name.endswith("/matrix")


def _labels(dataset: Any) -> dict[str, Any]:
    """Return the devices' names and planes, as the fields of a `Matrix`.

    aphla keeps them in the dataset's attributes, and pySC in datasets of the same group.
    """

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


def _struct_blocks(group: Any) -> list[Field]:
    """Return the diagonal elements of a MATLAB struct that has the field `Data`, or else none."""
    import h5py  # slow to import

    def field(at: tuple[int, int] | None, *names: str) -> NDArray[Any] | None:
        node = child(group, names[0])
        if node is not None and at:  # each field of a struct array is an array of references
            node = group.file[node[at]]
        for name in names[1:]:
            node = child(node, name)
        return load(node) if isinstance(node, h5py.Dataset) else None

    data = child(group, "Data")
    if not (isinstance(data, h5py.Dataset) and writers_type(group)):
        return []
    places = diagonal(data.shape) if data.dtype.kind == "O" else [None]
    return [partial(field, at) for at in places]
