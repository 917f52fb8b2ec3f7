"""Recordings in .mat and HDF5 files: those of Diamond's fa-capture, and any other array."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from ..matrices.collector import same_name
from ..matrices.hdf5 import check_local, datasets
from ..matrices.matlab import load_variables, walk
from .recording import Recording, check_samples

_TIME = re.compile(r"(?i)(.*[./])?(t|time|times|seconds)")


def recording_in_mat5(path: Path, stream: IO[bytes], variable: str | None) -> Recording:
    """The whole file is read into memory, as its format allows nothing else."""
    arrays = dict(item for top in load_variables(stream).items() for item in walk(*top))
    if {"data", "ids", "f_s"} <= set(arrays) and variable in (None, "data"):
        return _fa_capture(path, arrays)
    return _plain(path, arrays, variable)


def recording_in_hdf5(
    path: Path, stream: IO[bytes], variable: str | None, stack: ExitStack
) -> Recording:
    import h5py  # slow to import

    arrays = dict(datasets(stack.enter_context(h5py.File(stream, "r"))))
    for dataset in arrays.values():
        check_local(dataset)
    return _plain(path, arrays, variable)


def _plain(path: Path, arrays: Mapping[str, Any], variable: str | None) -> Recording:
    """Time runs along the longer axis. A time axis gives no rate, as its unit is unknown."""
    series = {n: a for n, a in arrays.items() if a.dtype.kind in "fiu" and a.size > 1}
    choices = [name for name in series if not _TIME.fullmatch(name)]
    chosen = [name for name in arrays if same_name(name, variable)] if variable else choices
    if len(chosen) != 1:
        listed = ", ".join(choices[:20]) or "no array of real numbers"
        raise FofbError(f"it holds {listed}: choose one with --variable")
    array = arrays[chosen[0]]
    check_samples(array.shape, array.dtype)
    by_channel = array.ndim == 2 and array.shape[1] > array.shape[0]
    samples = max(array.shape)

    def read(start: int, stop: int) -> NDArray[Any]:
        piece = array[:, start:stop].T if by_channel else array[start:stop]
        return np.reshape(piece, (stop - start, -1))

    return Recording(f"{path} ({chosen[0]})", read, (samples, array.size // samples), array.dtype)


def _fa_capture(path: Path, arrays: Mapping[str, Any]) -> Recording:
    """`data` is plane x id x sample, in nm. Id 0 is the frame counter, which shows any gaps."""
    data, ids = arrays["data"], arrays["ids"].ravel().astype(int)
    if data.shape[:-1] not in [(2, len(ids)), (2,) * (len(ids) == 1)] or not data.ndim > 1:
        raise FofbError(
            f"its data are {' x '.join(map(str, data.shape))}, not 2 planes x {len(ids)} ids x "
            "samples: capture the full or the live decimated stream"
        )
    data = data.reshape(2, len(ids), -1)
    if not ids.any():
        raise FofbError("it holds only id 0, which is the frame counter")
    steps = np.diff(data[0, ids.argmin()].astype(np.uint32)) * (ids.min() == 0)
    usual = np.median(steps) if len(steps) else 0
    gaps = np.flatnonzero((steps != usual) & (usual > 0)) + 1
    channels = [f"{plane}:id:{number}" for plane in "xy" for number in ids if number]

    def read(start: int, stop: int) -> NDArray[Any]:
        return np.reshape(data[:, ids > 0, start:stop], (len(channels), -1)).T

    shape, rate_hz = (data.shape[2], len(channels)), float(arrays["f_s"].item())
    return Recording(str(path), read, shape, data.dtype, gaps, rate_hz, channels)
