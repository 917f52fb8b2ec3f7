"""Reads recordings from .npy and .npz files: post-mortems, simulations, and any other array."""

import gzip
import io
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...config import PLANES
from ...errors import FofbError
from ..names import as_names, as_text, some
from ..opening import Npz, read_npy_header
from .recording import Recording, of_array

POST_MORTEM_VERSION = 2
_CUT_SHORT = "it is incomplete: it ends before its last sample"


def in_npy(name: str, stream: IO[bytes]) -> Recording:
    size = math.inf if isinstance(stream, gzip.GzipFile) else stream.seek(0, io.SEEK_END)
    stream.seek(0)
    return _recording(name, stream, size)


def in_npz(name: str, stream: IO[bytes], variable: str | None, stack: ExitStack) -> Recording:
    """Open a post-mortem, a simulation's planes, or else one array of the archive."""
    archive = stack.enter_context(Npz(stream))
    names, rate_hz = archive.names(), _stated_rate_hz(archive)

    def member(key: str) -> Recording:
        info = archive.getinfo(f"{key}.npy")
        units = "" if (text := archive.text("units")) is None else as_text(text)
        found = _recording(name, stack.enter_context(archive.open(info)), info.file_size, units)
        return _at_rate(found, rate_hz)

    if {"format_version", "samples"} <= set(names) and variable in (None, "samples"):
        return _post_mortem(archive, member("samples"))
    if variable is None and (parts := _simulated_parts(names)):
        return _joined({prefix: member(key) for prefix, key in parts.items()})
    return member(_choose(names, variable))


def _stated_rate_hz(archive: Npz) -> float | None:
    if "rate_hz" not in archive.names():
        return None
    shape, dtype = archive.header("rate_hz")
    return float(archive.load("rate_hz")) if shape == () and dtype.kind in "fiu" else None


def _simulated_parts(names: list[str]) -> dict[str, str]:
    """Return the names of a simulation's arrays, by the prefix that their channels get."""
    parts: dict[str, str] = {}
    for plane in PLANES:
        if f"{plane}_bpms" in names and f"{plane}_outputs" in names:
            parts |= {f"{plane}:bpm": f"{plane}_bpms", f"{plane}:corrector": f"{plane}_outputs"}
    return parts


def _choose(names: list[str], variable: str | None) -> str:
    """Return `variable`, or the name of the only series of samples, or ask the user to choose."""
    series = [key for key in names if key not in ("units", "rate_hz")]
    if variable not in names and (variable or len(series) != 1):
        raise FofbError(f"it holds {some(names, 20)}: choose one with --variable")
    return variable or series[0]


def _recording(name: str, stream: IO[bytes], size: float, units: str = "") -> Recording:
    array = _StreamedArray(stream)
    recording = of_array(name, array, units=units)
    if stream.tell() + math.prod(array.shape) * array.dtype.itemsize > size:
        raise FofbError(_CUT_SHORT)
    return recording


def _at_rate(recording: Recording, rate_hz: float | None) -> Recording:
    other = recording.transposed
    return replace(
        recording, rate_hz=rate_hz, transposed=other and (lambda: replace(other(), rate_hz=rate_hz))
    )


def _post_mortem(archive: Npz, samples: Recording) -> Recording:
    if archive.load("format_version").tolist() not in range(1, POST_MORTEM_VERSION + 1):
        raise FofbError("it is of a newer format than this release reads")
    gaps, names = archive.load("gaps").astype(np.intp), archive.text("channels", samples.shape[1:])
    if not ((gaps >= 0) & (gaps <= samples.shape[0])).all():
        raise FofbError("its gaps are not among its samples")
    channels = None if names is None else as_names(names).tolist()
    return replace(samples, gaps=gaps, channels=channels, transposed=None)


def _joined(parts: dict[str, Recording]) -> Recording:
    """Put recordings side by side, and number each part's channels after its key."""
    first, channels = next(iter(parts.values())), []
    for key, part in parts.items():
        if part.shape[0] != first.shape[0]:
            raise FofbError("its arrays differ in length")
        channels += [f"{key}:{number + 1}" for number in range(part.shape[1])]
    return Recording(
        first.name,
        lambda start, stop: np.hstack([part.read(start, stop) for part in parts.values()]),
        (first.shape[0], len(channels)),
        np.result_type(*(part.dtype for part in parts.values())),
        rate_hz=first.rate_hz,
        channels=channels,
    )


class _StreamedArray:
    """A .npy array that stays in its file. It gives `[start:stop]` and `[:, start:stop]`."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.shape, self._by_columns, self.dtype = read_npy_header(stream)
        self._stream, self._origin = stream, stream.tell()

    def __getitem__(self, key: slice | tuple[slice, slice]) -> NDArray[Any]:
        slices = key if isinstance(key, tuple) else (key, slice(None))
        order = -1 if self._by_columns else 1
        (outer, inner), (lines, length) = slices[::order], (*self.shape, 1)[:2][::order]
        wanted, part = range(lines)[outer], range(length)[inner]
        if len(part) == length:
            values = self._items(wanted.start * length, len(wanted) * length).reshape(-1, length)
        else:
            values = np.array([self._items(n * length + part.start, len(part)) for n in wanted])
        return values.T if self._by_columns else values

    def _items(self, first: int, count: int) -> NDArray[Any]:
        self._stream.seek(self._origin + first * self.dtype.itemsize)
        data = self._stream.read(count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise FofbError(_CUT_SHORT)
        return np.frombuffer(data, self.dtype)
