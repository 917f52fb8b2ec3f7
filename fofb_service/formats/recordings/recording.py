"""Defines `Recording`, which is an open array of samples x channels, of any length."""

import logging
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Indices, Mask
from ...errors import FofbError
from ..limits import MAX_CHANNELS, describe_bad

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    read: Callable[[int, int], NDArray[Any]]
    """A function that reads samples x channels from `start` to `stop`, which span no gap."""
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    gaps: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The index of each sample that comes after a gap."""
    rate_hz: float | None = None
    channels: list[str] | None = None
    """The channels' names: the file's own, or such as `y:bpm:5`, `y:corrector:3` or `y:id:5`."""
    units: list[str] | str = ""
    """The units of each channel, or of all. They are empty where the file states none."""
    transposed: Callable[[], "Recording"] | None = None
    """A function that gives the other reading, where the file does not say which axis is time."""

    def oriented(self, fits: Callable[[int, int], bool]) -> "Recording":
        """Return this reading, unless `fits` accepts only the other's samples and channels."""
        if fits(*self.shape) or not self.transposed or self.shape[0] > MAX_CHANNELS:
            return self
        if not fits(*(other := self.transposed()).shape):
            return self
        log.warning("%s is taken as %d channels x %d samples", self.name, *other.shape[::-1])
        return other

    def only(self, runs: list[range]) -> "Recording":
        """Return just these runs of samples, with a gap between each and the next."""
        starts = np.cumsum([0, *map(len, runs)])

        def read(start: int, stop: int) -> NDArray[Any]:
            at = int(np.searchsorted(starts, start, "right")) - 1
            first = runs[at].start + start - int(starts[at])
            return self.read(first, first + stop - start)

        shape = int(starts[-1]), self.shape[1]
        return replace(self, read=read, shape=shape, gaps=starts[1:-1], transposed=None)

    def pieces(self, used: Mask | None = None) -> Iterator[tuple[int, NDArray[Any]]]:
        """Yield each piece's first sample, and its samples x channels. No piece spans a gap.

        The channels that are not `used` may hold anything, and come as zeros.
        """
        for start, piece in self._unchecked_pieces():
            if used is not None and not used.all():
                piece = np.where(used, piece, 0)
            if piece.dtype.kind == "f" and not np.isfinite(piece).all():
                row, column = np.argwhere(~np.isfinite(piece))[0]
                raise FofbError(
                    f"{self.name}: sample {start + row + 1} of channel {column + 1} is "
                    f"{describe_bad(piece[row, column])}"
                )
            yield start, piece

    def live_channels(self) -> Mask:
        """Mark the channels that have any number. A BPM that is switched off has only NaN."""
        live = np.full(self.shape[1], self.dtype.kind != "f")
        pieces = self._unchecked_pieces()
        while not live.all() and (piece := next(pieces, None)):
            live |= ~np.isnan(piece[1]).all(axis=0)
        return live

    def _unchecked_pieces(self) -> Iterator[tuple[int, NDArray[Any]]]:
        samples, channels = self.shape
        step = max(1, _PIECE_BYTES // (channels * self.dtype.itemsize))
        for start, stop in pairwise(sorted({*range(0, samples, step), *self.gaps, samples})):
            try:
                piece = self.read(int(start), int(stop))
            except FofbError as error:
                raise FofbError(f"{self.name}: {error}") from error
            except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
                raise FofbError(f"{self.name} is damaged ({error})") from error
            yield start, piece


def of_array(name: str, array: Any, by_channel: bool = False, units: str = "") -> Recording:
    """Make a recording of anything that has a shape and a dtype, and can be sliced.

    With `by_channel`, the array is channels x samples.
    """
    shape, dtype = array.shape, array.dtype
    if dtype.kind not in "fiu" or len(shape) not in (1, 2) or min(shape) <= 0:
        raise FofbError(f"it holds {dtype} of shape {shape}, not real samples x channels")
    rows, columns = (*shape, 1)[:2]
    if min(rows, columns) > MAX_CHANNELS:
        raise FofbError(f"{rows} x {columns} is too large: the limit is {MAX_CHANNELS:,} channels")

    def by_rows() -> Recording:
        def read(start: int, stop: int) -> NDArray[Any]:
            return np.reshape(array[start:stop], (stop - start, -1))

        return Recording(name, read, (rows, columns), dtype, units=units)

    def by_columns() -> Recording:
        return Recording(name, lambda a, b: array[:, a:b].T, (columns, rows), dtype, units=units)

    if len(shape) == 1:
        return by_rows()
    if by_channel or columns > MAX_CHANNELS:
        return replace(by_columns(), transposed=by_rows)
    return replace(by_rows(), transposed=by_columns)
