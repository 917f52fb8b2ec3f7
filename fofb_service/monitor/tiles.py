"""Wraps tiles.c for Python. Every size and type is settled here, as the C checks none."""

import ctypes
from ctypes import c_int, c_size_t, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..libraries import built_library

LANES = 8  # channels transformed together: few enough to stay in the cache
_ORIGIN_SAMPLES = 256  # samples, of which it is the median

_lay = ctypes.CDLL(built_library(f"{__package__}._libtiles")).tiles_lay
_lay.restype, _lay.argtypes = None, [c_void_p, c_void_p, c_int, c_size_t, c_size_t, c_size_t]


class _Store(ctypes.Structure):
    _fields_ = [(name, c_size_t) for name in ("tiles", "length", "is_double")] + [
        (name, c_void_p) for name in ("samples", "columns", "origin", "sums", "lowest", "highest")
    ]


class Tiles:
    """This buffer holds channels side by side, as frames bring them and the FFT wants them.

    Each channel is one of the input's `columns`, less its `origin`: a large offset would cost
    float32 its small signal. Spare lanes of the last tile repeat the first channels.
    """

    def __init__(self, columns: Indices, length: int, dtype: type[np.floating[Any]]) -> None:
        channels, tiles = len(columns), -(-len(columns) // LANES)
        self.samples = np.zeros((tiles, length, LANES), dtype)
        self._columns = np.resize(columns, tiles * LANES).astype(np.uintp)
        self._least_width = int(self._columns.max(initial=0)) + 1
        by_lane = np.zeros((4, tiles * LANES))
        self._origin, self._sums, self.lowest, self.highest = by_lane[:, :channels]
        addresses = (array.ctypes.data for array in (self.samples, self._columns, *by_lane))
        is_double = {np.float32: False, np.float64: True}[dtype]
        self._store = _Store(tiles, length, is_double, *addresses)
        self.start_tally()

    def start_tally(self) -> None:
        """Reset `count`, and each channel's `total`, `lowest` and `highest`."""
        self.lowest[:], self.highest[:] = np.inf, -np.inf
        self.count, self.total = 0, np.zeros(len(self._origin))

    def centre_on(self, rows: NDArray[Any]) -> None:
        columns = self._columns[: len(self._origin)]
        self._origin[:] = np.median(rows[:_ORIGIN_SAMPLES, columns], axis=0)

    def lay(self, rows: NDArray[Any], at: int) -> Floats:
        """Write `rows` (samples x columns) at index `at`.

        Returns the sum of each channel's new samples, measured from its origin.
        """
        is_whole, (count, width) = rows.dtype == np.int32, rows.shape
        if width < self._least_width or not 0 <= at <= self._store.length - count:
            raise ValueError(f"{count} samples of {width} columns do not fit at {at}")
        rows = np.ascontiguousarray(rows, np.int32 if is_whole else float)
        rows = rows if rows.flags.aligned else rows.copy()
        self._sums.fill(0)
        _lay(ctypes.addressof(self._store), rows.ctypes.data, is_whole, count, width, at)
        self.count, self.total = self.count + count, self.total + self._sums + count * self._origin
        return np.array(self._sums)
