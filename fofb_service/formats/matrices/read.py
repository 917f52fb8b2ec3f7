"""Reads the matrices in a file of any format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from ...errors import FofbError
from ..names import as_names, as_text
from ..opening import Format, Npz, explaining, format_of, load_npy, read_npy_header, unpacked
from .collector import Collector
from .hdf5 import read_hdf5
from .json_matrix import read_json
from .matlab import read_mat, read_octave
from .matrix import Matrix
from .sdds import read_elegant
from .text import read_text


def read_matrices(file: Path, variable: str | None = None) -> dict[str, Matrix]:
    """Return the file's matrices, whole, keyed by plane, by variable name, or as `matrix`.

    With `variable`, the file's other arrays may be left unread.
    """
    with explaining(file), unpacked(file) as stream:
        matrices = _READERS[format_of(stream)](stream, variable)
    if not matrices and variable is not None:
        return read_matrices(file)  # so that the caller can say what is there instead
    if not matrices:
        raise FofbError(f"{file} holds no two-dimensional array of real numbers")
    return matrices if variable else _with_at_planes(matrices)


def _read_npy(stream: IO[bytes], _: str | None) -> dict[str, Matrix]:
    found = Collector(None)
    shape, _order, dtype = read_npy_header(stream)
    found.offer("matrix", shape, dtype, partial(load_npy, stream), vector=True)
    return found.finish()


def _with_at_planes(matrices: dict[str, Matrix]) -> dict[str, Matrix]:
    """Add `x` and `y` if the file has Accelerator Toolbox's ModelRM.

    That struct has a cell of the responses of x, x', y and y' for each kind of corrector.
    """
    planes = {}
    for plane, path in [("x", ".OrbHCor{1}"), ("y", ".OrbVCor{3}")]:
        found = [matrix for name, matrix in matrices.items() if name.endswith(path)]
        if len(found) == 1 and plane not in matrices:
            planes[plane] = replace(found[0], units="m/rad")
    return planes | matrices


def _read_npz(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    """Read an archive, whose text arrays `units`, `bpm_names` and `corrector_names` describe it."""

    def described(matrix: Matrix) -> Matrix:
        counts = zip(("bpm_names", "corrector_names"), matrix.values.shape, strict=True)
        known: dict[str, Any] = {
            key: as_names(names)
            for key, count in counts
            if (names := archive.text(key, (count,))) is not None
        }
        units = archive.text("units")
        return replace(matrix, units=None if units is None else as_text(units), **known)

    found = Collector(variable)
    with Npz(stream) as archive:
        for name in archive.names():
            shape, dtype = archive.header(name)
            found.offer(name, shape, dtype, partial(archive.load, name), vector=len(shape) == 2)
        return {name: described(matrix) for name, matrix in found.finish().items()}


_READERS: dict[Format, Callable[[IO[bytes], str | None], dict[str, Matrix]]] = {
    "npy": _read_npy,
    "npz": _read_npz,
    "hdf5": read_hdf5,
    "mat": read_mat,
    "octave": read_octave,
    "sdds": lambda stream, _: read_elegant(stream),
    "json": lambda stream, _: {"matrix": read_json(stream)},
    "text": lambda stream, _: {"matrix": read_text(stream)},
}
