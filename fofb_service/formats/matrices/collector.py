"""Gathers the matrices in a file of several arrays, and reads no more than is wanted."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...config import PLANES
from ...errors import FofbError
from ..limits import MAX_MATRIX_BYTES, check_size
from ..names import printable, same_path, some
from .matrix import Matrix

log = logging.getLogger(__name__)

_NARROW = 16  # an array that is too large, but narrower than this, is a log and not a matrix


@dataclass(frozen=True)
class _Offer:
    """An offer is an array that could be the matrix, and has not been loaded yet."""

    size: int
    """The array's size in bytes, once it is loaded."""
    load: Callable[[], Matrix]


class Collector:
    """A reader offers this class a file's arrays, and it loads those that could be the matrix."""

    def __init__(self, variable: str | None) -> None:
        self.variable = variable
        self.matrices: dict[str, Matrix] = {}
        """The matrices that a reader has made itself, and did not offer."""
        self._offers: dict[str, _Offer] = {}
        self._nested: dict[str, _Offer] = {}
        self._refusals: list[FofbError] = []
        self._may_have_missed_it = False

    def offer(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        load: Callable[[], NDArray[Any]],
        units: str | None = None,
        vector: bool = False,
        nested: bool = False,
        **known: Any,
    ) -> None:
        """Note an array if it could be the matrix. A vector must be asked for, or be a `vector`.

        Those `nested` in MATLAB's structs and cells count only if the file has no other.
        """
        asked_for = self.variable is not None and same_path(name, self.variable)
        if self.variable is not None and not asked_for:
            return
        shape = (*shape, 1) if len(shape) == 1 else shape
        least = 1 if vector or asked_for else 2
        if len(shape) == 2 and min(shape) >= least and dtype.kind in "fiu" and self.fits(*shape):
            (self._nested if nested else self._offers)[name] = _Offer(
                8 * shape[0] * shape[1], lambda: Matrix.of(load().reshape(shape), units, **known)
            )

    def has(self, name: str) -> bool:
        return name in self._offers

    def has_a_matrix(self) -> bool:
        """Say whether anything but an orbit has been found, outside of structs and cells."""
        return bool(self._offers) or not all(each.is_orbit for each in self.matrices.values())

    def fits(self, rows: int, columns: int) -> bool:
        """Say whether an array is within the limits.

        One that is too large is an error only if the file has nothing else.
        """
        try:
            check_size(rows, columns)
        except FofbError as error:
            self.pass_over(error, may_be_it=min(rows, columns) >= _NARROW)
            return False
        return True

    def pass_over(self, why: FofbError, may_be_it: bool = True) -> None:
        """Note an array that cannot be read. If it may be the matrix, no other is the default."""
        self._refusals.append(why)
        self._may_have_missed_it |= may_be_it

    def finish(self) -> dict[str, Matrix]:
        """Load what was offered, while the file is still open."""
        matrices, unreadable = {}, []
        for name, offer in self._offers_to_load().items():
            try:
                matrices[name] = offer.load()
            except FofbError as error:  # one array that cannot be read need not hide the rest
                unreadable.append(error)
                self.pass_over(error)
        matrices |= self.matrices
        if self._refusals and not matrices:
            raise (unreadable or self._refusals)[0]
        for why in unreadable:
            log.warning("%s", printable(str(why)))
        if self._may_have_missed_it:
            return {name: replace(matrix, aside=True) for name, matrix in matrices.items()}
        return matrices

    def _offers_to_load(self) -> dict[str, _Offer]:
        """Return the offers that count, or only `x` and `y` if all together are too large."""
        offers = self._offers if self._offers or self.matrices else self._nested
        if sum(offer.size for offer in offers.values()) <= MAX_MATRIX_BYTES:
            return offers
        planes: dict[str, _Offer] = {
            name: offer for name, offer in offers.items() if name in PLANES
        }
        if not planes and not self.matrices:
            raise FofbError(
                f"its arrays ({some(offers)}) are too large together, as the limit is "
                f"{MAX_MATRIX_BYTES / 1e6:.0f} MB: name one as the variable"
            )
        return planes
