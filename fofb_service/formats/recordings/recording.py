"""An open array of samples x channels, of any length."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...arrays import Indices
from ...errors import FofbError
from ..matrices.matrix import describe_bad

_PIECE_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    read: Callable[[int, int], NDArray[Any]]
    """Gives the samples from `start` to `stop`, as samples x channels."""
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    gaps: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    """The samples that do not follow the one before."""
    rate_hz: float | None = None
    channels: list[str] | None = None
    """Such as `y:bpm:5` or `y:corrector:3`, or `y:id:5` for an id of the stream."""

    def pieces(self) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each piece's first sample, and its samples x channels. None holds a gap."""
        samples, channels = self.shape
        step = max(1, _PIECE_BYTES // (channels * self.dtype.itemsize))
        for start, stop in pairwise(sorted({*range(0, samples, step), *self.gaps, samples})):
            try:
                piece = self.read(int(start), int(stop))
            except FofbError as error:
                raise FofbError(f"{self.name}: {error}") from error
            except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
                raise FofbError(f"{self.name} is damaged ({error})") from error
            if piece.dtype.kind == "f" and not np.isfinite(piece).all():
                row, column = np.argwhere(~np.isfinite(piece))[0]
                raise FofbError(
                    f"{self.name}: sample {start + row + 1} of channel {column + 1} is "
                    f"{describe_bad(piece[row, column])}"
                )
            yield start, piece


def check_samples(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "fiu" or len(shape) not in (1, 2) or 0 in shape:
        raise FofbError(f"it holds {dtype} of shape {shape}, not real samples x channels")
