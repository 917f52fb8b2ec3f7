"""Opens a user's file, and tells its format from its content. Nothing is ever unpickled."""

import gzip
import io
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from ..errors import FofbError
from ..files import text_encoding
from .limits import MAX_MATRIX_BYTES, MAX_TEXT_BYTES, check_bytes
from .mat import is_version_4
from .names import printable

Format = Literal["npy", "npz", "hdf5", "mat", "sdds", "json", "octave", "text"]

OCTAVE_VARIABLE = re.compile(r"(?m)^[#%] name: (.*)\s+^[#%] type: (.*)")

_HDF5 = b"\x89HDF\r\n\x1a\n"  # MATLAB puts 512 bytes of its own before it
_SNIFFED_BYTES = 4096  # room for some comments above the first of Octave's variables
_LONGEST_NPY_HEADER = 10_100  # NumPy refuses a longer one, but only once it has read it
_NOT_READ = {
    (b"\x80",): "pickles are not read: save it as .npy or CSV",
    (b"\xd0\xcf\x11\xe0",): "Excel workbooks are not read: save it as CSV",
    (b"<?xml", b"<!DOCTYPE", b"<html"): "it is XML or HTML: save the matrix as CSV",
    (b"BZh", b"\xfd7zXZ", b"(\xb5/\xfd"): "only gzip is unpacked: unpack it first",
    (b"MATLAB 5.0", b"MATLAB 7.3"): "it starts as a .mat file, but is cut short or damaged",
    (b"Octave-1-",): "Octave's binary format is not read: save it with -v7, -hdf5 or -text",
    (b"version https://git-lfs",): "it is a Git LFS pointer: fetch the file that it stands for",
}


@contextmanager
def explaining(file: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading `file` into one message that names it."""
    try:
        if file.exists() and not file.is_file():
            raise FofbError("it is not a file")
        yield
    except FofbError as error:
        raise FofbError(f"{file}: {printable(str(error))}") from error
    except UnicodeError as error:
        raise FofbError(f"{file} has text that is not all in one encoding") from error
    except MemoryError as error:
        raise FofbError(f"{file} needs more memory than this process may have") from error
    except Exception as error:  # the formats' libraries raise all sorts for a damaged file
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise FofbError(f"cannot read {file}: {error.strerror}") from error
        raise FofbError(f"{file} is damaged or incomplete ({printable(str(error))})") from error


@contextmanager
def unpacked(file: Path) -> Iterator[IO[bytes]]:
    """Open the file's content, whether or not it is gzipped."""
    with file.open("rb") as raw:
        packed = raw.peek(2).startswith(b"\x1f\x8b")
        yield cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw


def format_of(stream: IO[bytes]) -> Format:
    """Tell a file's format from its first bytes. Raise for one that is known but is not read."""
    start = stream.read(_SNIFFED_BYTES)
    stream.seek(0)
    if binary := _binary_format(start):
        return binary
    for signatures, reason in _NOT_READ.items():
        if start.startswith(signatures):
            raise FofbError(reason)
    text = start.decode(text_encoding(start[:520]), "ignore")
    if re.match(rb"SDDS\d", start) or re.match(r"SDDS\d", text):
        return "sdds"
    if re.match(r'\s*(\{\s*["}]|\[\s*\[)', text):
        return "json"
    return "octave" if OCTAVE_VARIABLE.search(text.replace("\r", "\n")) else "text"


def _binary_format(start: bytes) -> Format | None:
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if _HDF5 in (start[:8], start[512:520]):
        return "hdf5"
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or is_version_4(start):
        return "mat"
    return None


def read_whole(stream: IO[bytes]) -> bytes:
    """Read the whole stream, within the limit, for a parser that cannot work in pieces."""
    content = stream.read(MAX_TEXT_BYTES + 1)
    check_bytes("it", len(content), MAX_TEXT_BYTES)
    return content


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an array's shape, Fortran order and type, and leave the stream at its data."""
    start = io.BytesIO(stream.read(_LONGEST_NPY_HEADER))
    if np.lib.format.read_magic(start)[0] == 1:
        header = np.lib.format.read_array_header_1_0(start)
    else:
        header = np.lib.format.read_array_header_2_0(start)
    stream.seek(start.tell())
    return header


def load_npy(stream: IO[bytes]) -> NDArray[Any]:
    stream.seek(0)
    shape, _, dtype = read_npy_header(stream)
    check_bytes(f"an array of shape {shape}", math.prod(shape) * dtype.itemsize, MAX_MATRIX_BYTES)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


class Npz(zipfile.ZipFile):
    """An archive of arrays, whose headers can be read without their data."""

    def names(self) -> list[str]:
        names = [name.removesuffix(".npy") for name in self.namelist() if name.endswith(".npy")]
        if not names:
            raise FofbError("it is a zip archive or a workbook, not .npz: save the matrix as CSV")
        return names

    def header(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        with self.open(f"{name}.npy") as member:
            shape, _, dtype = read_npy_header(member)
        return shape, dtype

    def load(self, name: str) -> NDArray[Any]:
        with self.open(f"{name}.npy") as member:
            return load_npy(member)

    def text(self, name: str, shape: tuple[int, ...] = ()) -> NDArray[np.str_] | None:
        """Return the array of that name if it is text of that shape, and otherwise None."""
        if name not in self.names():
            return None
        found, dtype = self.header(name)
        return self.load(name) if found == shape and dtype.kind == "U" else None
