"""Short names for the array types in signatures, and a few helpers that many packages need."""

from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Int32s = NDArray[np.int32]
Words = NDArray[np.uint32]


def mask_of(indices: Indices, count: int) -> Mask:
    """Return a mask of length `count` that is True at these zero-based indices.

    Larger ones are ignored.
    """
    return np.bincount(indices, minlength=count)[:count] > 0


@overload
def decibels(gain: float) -> float: ...
@overload
def decibels(gain: Floats | Complexes) -> Floats: ...
def decibels(gain: Any) -> Any:
    """Return 20 log10 |gain|, kept within ±240 dB so that zero and infinity give numbers."""
    result = 20 * np.log10(np.clip(np.abs(gain), 1e-12, 1e12))
    return result if np.ndim(gain) else float(result)


def real_product(left: Floats, right: Complexes) -> Complexes:
    """Return `left @ right` in the precision of `right`, at half the cost of a complex product."""
    pairs = np.ascontiguousarray(right).view(right.real.dtype)
    product: Complexes = (left.astype(pairs.dtype, copy=False) @ pairs).view(right.dtype)
    return product
