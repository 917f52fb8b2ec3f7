"""Tells a matrix file's format from its content, and reads it. Nothing is ever unpickled."""

import gzip
import zipfile
from pathlib import Path
from typing import IO, cast

import numpy as np

from ..errors import FofbError
from ..files import read_npy_header
from .matlab import read_hdf5, read_mat5
from .matrix import Matrix, is_matrix
from .text import read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_matrices(file: Path, variable: str | None = None) -> dict[str, Matrix]:
    """The file's matrices, keyed by plane, by variable name, or `matrix`.

    With `variable`, the file's other arrays may be left unread.
    """
    try:
        if file.exists() and not file.is_file():
            raise FofbError("it is not a file")
        with file.open("rb") as raw:
            packed = raw.peek(2).startswith(b"\x1f\x8b")
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw
            matrices = _read(stream, variable)
    except FofbError as error:
        raise FofbError(f"{file}: {error}") from error
    except UnicodeError as error:
        raise FofbError(f"{file} is not whole text, .mat, .npy, .npz or HDF5") from error
    except Exception as error:  # the formats' libraries raise all sorts for a damaged file
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise FofbError(f"cannot read {file}: {error.strerror}") from error
        raise FofbError(f"{file} is damaged or incomplete ({error})") from error
    if not matrices and variable is not None:
        return read_matrices(file)  # so that the caller can say what is there instead
    if not matrices:
        raise FofbError(f"{file} holds no two-dimensional array of real numbers")
    return matrices


def _read(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    start = stream.read(520)
    stream.seek(0)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(stream, "matrix", vector=True)
    if start.startswith(b"PK"):
        return _read_npz(stream, variable)
    if start.startswith(_HDF5) or start[512:] == _HDF5:
        return read_hdf5(stream, variable)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5(stream, variable)
    if start.startswith(b"\x80") or start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FofbError("pickles and Excel workbooks are not read: save it as .npy or CSV")
    return {"matrix": read_text(stream)}


def _read_npy(stream: IO[bytes], name: str, vector: bool) -> dict[str, Matrix]:
    shape, _, dtype = read_npy_header(stream)
    shape = (*shape, 1) if vector and len(shape) == 1 else shape
    if not is_matrix(shape, dtype):
        return {}
    stream.seek(0)
    return {name: Matrix.of(np.lib.format.read_array(stream, allow_pickle=False).reshape(shape))}


def _read_npz(stream: IO[bytes], variable: str | None) -> dict[str, Matrix]:
    matrices: dict[str, Matrix] = {}
    with zipfile.ZipFile(stream) as archive:
        if not any(member.endswith(".npy") for member in archive.namelist()):
            raise FofbError("it is a zip archive or a workbook, not .npz: save the matrix as CSV")
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            if name != member and variable in (None, name):
                with archive.open(member) as file:
                    matrices |= _read_npy(file, name, vector=name == variable)
    return matrices
