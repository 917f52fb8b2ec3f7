"""Gathers the matrices in a file of several arrays, and reads no more than is wanted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from .matrix import Matrix, check_size

_NARROW = 16  # an array that is too large, but narrower than this, is a log and not a matrix


def same_name(one: str, other: str) -> bool:
    """A path to an array may be written with dots, as in MATLAB, or with slashes, as in HDF5."""
    return one.strip("/").replace("/", ".") == other.strip("/").replace("/", ".")


class Collector:
    def __init__(self, variable: str | None) -> None:
        self.variable = variable
        self.matrices: dict[str, Matrix] = {}
        self._nested: dict[str, Matrix] = {}
        self._too_large: list[FofbError] = []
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
        """Take an array if it could be the matrix. A vector must be asked for, or be a `vector`.

        Those `nested` in MATLAB's structs and cells count only if the file has no other.
        """
        asked_for = self.variable is not None and same_name(name, self.variable)
        if self.variable is not None and not asked_for:
            return
        shape = (*shape, 1) if len(shape) == 1 else shape
        least = 1 if vector or asked_for else 2
        if len(shape) == 2 and min(shape) >= least and dtype.kind in "fiu" and self.fits(*shape):
            known = {key: value for key, value in known.items() if value is not None}
            into = self._nested if nested else self.matrices
            into[name] = Matrix.of(load().reshape(shape), units, **known)

    def fits(self, rows: int, columns: int) -> bool:
        """An array that is too large is an error only if the file has nothing else."""
        try:
            check_size(rows, columns)
        except FofbError as error:
            self._too_large.append(error)
            self._may_have_missed_it |= min(rows, columns) >= _NARROW
            return False
        return True

    def finish(self) -> dict[str, Matrix]:
        matrices = self.matrices or self._nested
        if self._too_large and not matrices:
            raise self._too_large[0]
        if self._may_have_missed_it:
            return {name: replace(matrix, aside=True) for name, matrix in matrices.items()}
        return matrices
