"""Opens a file of samples x channels, whatever its format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from ...files import read_npy_header
from ..matrices.hdf5 import is_hdf5
from ..matrices.matlab import is_mat5
from ..matrices.read import explaining
from .matlab import recording_in_hdf5, recording_in_mat5
from .recording import Recording, check_samples

__all__ = ["POST_MORTEM_VERSION", "Recording", "open_recording"]

POST_MORTEM_VERSION = 1


@contextmanager
def open_recording(path: Path, variable: str | None = None) -> Iterator[Recording]:
    """A .npy, .npz, post-mortem, .mat or HDF5 file. `variable` chooses among several arrays."""
    with ExitStack() as stack:
        with explaining(path):
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            start = stream.read(520)
            stream.seek(0)
            if start.startswith(b"\x93NUMPY"):
                recording = _in_npy(path, stream)
            elif start.startswith(b"PK"):
                recording = _in_npz(path, stream, variable, stack)
            elif is_hdf5(start):
                recording = recording_in_hdf5(path, stream, variable, stack)
            elif is_mat5(start):
                recording = recording_in_mat5(path, stream, variable)
            else:
                raise FofbError("it is none of .npy, .npz, .mat, HDF5 or a post-mortem file")
        yield recording


def _in_npz(path: Path, stream: IO[bytes], variable: str | None, stack: ExitStack) -> Recording:
    arrays = stack.enter_context(np.load(stream, allow_pickle=False))
    names, known = [name for name in arrays if f"{name}.npy" in arrays.zip.namelist()], {}
    if {"format_version", "samples"} <= set(names) and variable in (None, "samples"):
        if arrays["format_version"] != POST_MORTEM_VERSION:
            raise FofbError("it is of a newer format than this release reads")
        variable, known = "samples", {"gaps": arrays["gaps"], "rate_hz": float(arrays["rate_hz"])}
        known["channels"] = arrays["channels"].tolist() if "channels" in names else None
    if not names:
        raise FofbError("it is a zip archive or a workbook, not .npz")
    if variable not in names and (variable or len(names) > 1):
        raise FofbError(f"it holds {', '.join(names)}: choose one with --variable")
    member = stack.enter_context(arrays.zip.open(f"{variable or names[0]}.npy"))
    return _in_npy(path, member, **known)


def _in_npy(path: Path, stream: IO[bytes], **known: Any) -> Recording:
    shape, by_channel, dtype = read_npy_header(stream)
    check_samples(shape, dtype)
    samples, channels, origin = shape[0], (*shape, 1)[1], stream.tell()

    def read_at(item: int, count: int) -> NDArray[Any]:
        stream.seek(origin + item * dtype.itemsize)
        data = stream.read(count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise FofbError("it is incomplete: it ends before its last sample")
        return np.frombuffer(data, dtype)

    def read(start: int, stop: int) -> NDArray[Any]:
        if by_channel:
            return np.array([read_at(c * samples + start, stop - start) for c in range(channels)]).T
        return read_at(start * channels, (stop - start) * channels).reshape(-1, channels)

    return Recording(str(path), read, (samples, channels), dtype, **known)
