"""Files of samples: the post-mortem format, and the spectra of a file of any length."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..errors import FofbError
from ..files import read_npy_header, replacing
from ..matrices.matrix import describe_bad
from ..stream.client import Run
from .welch import Welch, integrated_motion, segment_length

POST_MORTEM_VERSION = 1
_PIECE_BYTES = 2**23
_MAX_SEGMENT_BYTES = 2**33


def write_post_mortem(
    path: Path, runs: list[Run], channels: dict[str, int], rate_hz: float, cause: str
) -> None:
    """Write the .npz of docs/files.md. `channels` maps a name to a flattened frame's column."""
    starts = np.cumsum([0, *(len(run.frames) for run in runs)])
    small = {
        "format_version": POST_MORTEM_VERSION,
        "rate_hz": rate_hz,
        "cause": cause,
        "end_time": runs[-1].end_time,
        "channels": list(channels),
        "counter": np.concatenate([run.frames[:, 0, 0] for run in runs]).view(np.uint32),
        "gaps": starts[1:-1][np.array([run.after_gap for run in runs[1:]], bool)],
    }
    header = {"descr": "<i4", "fortran_order": False, "shape": (int(starts[-1]), len(channels))}
    columns = np.array(list(channels.values()))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(value))
        with archive.open("samples.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            for run in runs:
                member.write(run.frames.reshape(len(run.frames), -1).take(columns, axis=1).data)


@dataclass(frozen=True, eq=False)
class Record:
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
def open_record(path: Path) -> Iterator[Record]:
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
            yield Record(str(path), stream, size, dtype, by_channel, gaps, rate_hz)
        except zipfile.BadZipFile as error:
            raise FofbError(f"{path} is damaged ({error})") from error


def record_spectra(record: Record, rate_hz: float, resolution_hz: float) -> dict[str, Floats]:
    """`frequency`, and `asd` and `ibm` as bins x channels, in the samples' own units."""
    (samples, channels), length = record.shape, segment_length(rate_hz, resolution_hz)
    longest = np.diff([0, *record.gaps, samples]).max()
    if longest < length:
        raise FofbError(
            f"{record.name} has {longest} unbroken samples of {channels} channels, but a "
            f"resolution of {resolution_hz:g} Hz needs {length}"
        )
    if 8 * length * channels > _MAX_SEGMENT_BYTES:
        raise FofbError(f"one segment of {channels} x {length} samples is too large")
    precise = record.dtype.itemsize > 4
    welch = Welch(channels, rate_hz, length, dtype=np.float64 if precise else np.float32)
    origin = None
    for start, piece in record.pieces():
        if start in record.gaps:
            welch.gap()
        if origin is None:  # float32 cannot hold every int32, but it can their small differences
            origin = piece[0].astype(float)
        welch.feed(piece - origin)
    density = welch.density()
    return {
        "frequency": welch.frequency,
        "asd": np.sqrt(density).T,
        "ibm": integrated_motion(density, rate_hz / length).T,
    }
