"""Reads files of samples x channels, of any length, piece by piece."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices
from ..errors import FofbError
from ..files import read_npy_header
from .matrix import describe_bad

POST_MORTEM_VERSION = 1
_PIECE_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class Recording:
    """An open array of samples x channels, read piece by piece."""

    name: str
    stream: IO[bytes]
    """At the first byte of the data."""
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    by_channel: bool
    """Stored one channel after another (Fortran order)."""
    gaps: Indices
    """The samples that do not follow the one before."""
    rate_hz: float | None

    def pieces(self) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each piece's first sample, and its samples x channels. None holds a gap."""
        (samples, channels), origin = self.shape, self.stream.tell()
        step = max(1, _PIECE_BYTES // (channels * self.dtype.itemsize))
        for start, stop in pairwise(sorted({*range(0, samples, step), *self.gaps, samples})):
            if self.by_channel:
                offsets = origin + (np.arange(channels) * samples + start) * self.dtype.itemsize
                piece = np.array([self._read(stop - start, int(at)) for at in offsets]).T
            else:
                piece = self._read((stop - start) * channels).reshape(-1, channels)
            if piece.dtype.kind == "f" and not np.isfinite(piece).all():
                row, column = np.argwhere(~np.isfinite(piece))[0]
                raise FofbError(
                    f"{self.name}: sample {start + row + 1} of channel {column + 1} is "
                    f"{describe_bad(piece[row, column])}"
                )
            yield start, piece

    def _read(self, count: int, offset: int | None = None) -> NDArray[Any]:
        if offset is not None:
            self.stream.seek(offset)
        data = self.stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise FofbError(f"{self.name} is incomplete: it ends before its last sample")
        return np.frombuffer(data, self.dtype)


@contextmanager
def open_recording(path: Path) -> Iterator[Recording]:
    """A .npy file, a post-mortem file, or a .npz that holds a single array."""
    with ExitStack() as stack:
        try:
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            magic, gaps, rate_hz = stream.read(6), np.zeros(0, np.intp), None
            stream.seek(0)
            if magic.startswith(b"PK"):
                arrays = stack.enter_context(np.load(stream, allow_pickle=False))
                names = list(arrays)
                if {"format_version", "samples"} <= set(names):
                    if arrays["format_version"] != POST_MORTEM_VERSION:
                        raise FofbError(f"{path} is of a newer format than this release reads")
                    names, gaps, rate_hz = ["samples"], arrays["gaps"], float(arrays["rate_hz"])
                if len(names) != 1:
                    raise FofbError(f"{path} holds {len(names)} arrays: save the one as .npy")
                stream = stack.enter_context(arrays.zip.open(f"{names[0]}.npy"))
            elif magic != b"\x93NUMPY":
                raise FofbError(f"{path} is neither a .npy file nor a post-mortem file")
            shape, by_channel, dtype = read_npy_header(stream)
        except OSError as error:
            raise FofbError(f"cannot read {path}: {error.strerror or error}") from error
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise FofbError(f"{path} is damaged or incomplete ({error})") from error
        if dtype.kind not in "fiu" or len(shape) not in (1, 2) or 0 in shape:
            raise FofbError(f"{path} holds {dtype} of shape {shape}, not real samples x channels")
        size = (shape[0], shape[1] if len(shape) == 2 else 1)
        try:
            yield Recording(str(path), stream, size, dtype, by_channel, gaps, rate_hz)
        except zipfile.BadZipFile as error:
            raise FofbError(f"{path} is damaged ({error})") from error
