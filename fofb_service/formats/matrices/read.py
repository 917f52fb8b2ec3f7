"""Tells a matrix file's format from its content, and reads it. Nothing is ever unpickled."""

import gzip
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from ...config import MAX_DEVICES
from ...errors import FofbError
from ...files import read_npy_header, text_encoding
from .collector import Collector
from .hdf5 import is_hdf5, read_hdf5
from .json_matrix import read_json
from .matlab import is_mat5, read_mat5
from .matrix import Matrix
from .sdds import read_sdds
from .text import read_text

_NOT_READ = {
    (b"\x80",): "pickles are not read: save it as .npy or CSV",
    (b"\xd0\xcf\x11\xe0",): "Excel workbooks are not read: save it as CSV",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "it is XML or HTML: save the matrix as CSV",
    (b"BZh", b"\xfd7zXZ", b"(\xb5/\xfd"): "only gzip is unpacked: unpack it first",
    (b"MATLAB 5.0", b"MATLAB 7.3"): "it starts as a .mat file, but is cut short or damaged",
    (b"version https://git-lfs",): "it is a Git LFS pointer: fetch the file that it stands for",
}


@contextmanager
def explaining(file: Path) -> Iterator[None]:
    """Turns whatever goes wrong in reading `file` into one message that names it."""
    try:
        if file.exists() and not file.is_file():
            raise FofbError("it is not a file")
        yield
    except FofbError as error:
        raise FofbError(f"{file}: {error}") from error
    except UnicodeError as error:
        raise FofbError(f"{file} starts as UTF-16 or UTF-32 text, but is not all so") from error
    except Exception as error:  # the formats' libraries raise all sorts for a damaged file
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise FofbError(f"cannot read {file}: {error.strerror}") from error
        raise FofbError(f"{file} is damaged or incomplete ({error})") from error


def read_matrices(file: Path, variable: str | None = None) -> dict[str, Matrix]:
    """The file's matrices, whole, keyed by plane, by variable name, or `matrix`.

    With `variable`, the file's other arrays may be left unread.
    """
    with explaining(file), file.open("rb") as raw:
        packed = raw.peek(2).startswith(b"\x1f\x8b")
        stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw
        matrices = _read(stream, variable)
    if not matrices and variable is not None:
        return read_matrices(file)  # so that the caller can say what is there instead
    if not matrices:
        raise FofbError(f"{file} holds no two-dimensional array of real numbers")
    return matrices if variable else _with_at_planes(matrices)


def _read(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    start = stream.read(520)
    stream.seek(0)
    if start.startswith(b"\x93NUMPY"):
        found = Collector(None)
        shape, _, dtype = read_npy_header(stream)
        found.offer("matrix", shape, dtype, partial(_load_npy, stream), vector=True)
        return found.finish()
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_npz(stream, variable)
    if is_hdf5(start):
        return read_hdf5(stream, variable)
    if is_mat5(start):
        return read_mat5(stream, variable)
    if re.match(rb"SDDS\d", start):
        return read_sdds(stream)
    for signatures, reason in _NOT_READ.items():
        if start.startswith(signatures):
            raise FofbError(reason)
    if re.match(r'\s*(\{\s*["}]|\[\s*\[)', start.decode(text_encoding(start), "ignore")):
        return {"matrix": read_json(stream)}
    return {"matrix": read_text(stream)}


def _with_at_planes(matrices: dict[str, Matrix]) -> dict[str, Matrix]:
    """Accelerator Toolbox's ModelRM has cells of x, x', y and y' for each kind of corrector."""
    planes = {}
    for plane, path in [("x", ".OrbHCor{1}"), ("y", ".OrbVCor{3}")]:
        found = [matrix for name, matrix in matrices.items() if name.endswith(path)]
        if len(found) == 1 and plane not in matrices:
            planes[plane] = replace(found[0], units="m/rad")
    return planes | matrices


def _load_npy(stream: IO[bytes]) -> NDArray[Any]:
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    """The text arrays `units`, `bpm_names` and `corrector_names` describe its matrices."""
    found, texts = Collector(variable), {}
    with zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise FofbError("it is a zip archive or a workbook, not .npz: save the matrix as CSV")
        for member in members:
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, _, dtype = read_npy_header(file)
                if dtype.kind == "U" and np.prod(shape) <= MAX_DEVICES and dtype.itemsize < 1024:
                    texts[name] = _load_npy(file)
                found.offer(name, shape, dtype, partial(_load_npy, file), vector=len(shape) == 2)

    def described(matrix: Matrix) -> Matrix:
        shapes = {"units": (), "bpm_names": matrix.values.shape[:1]}
        shapes["corrector_names"] = matrix.values.shape[1:]
        known: dict[str, Any] = {
            key: texts[key] if shape else str(texts[key])
            for key, shape in shapes.items()
            if key in texts and texts[key].shape == shape
        }
        return replace(matrix, **known)

    return {name: described(matrix) for name, matrix in found.finish().items()}
