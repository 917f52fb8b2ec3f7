"""The linear algebra that a sweep repeats at each frequency, made cheap."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from ..arrays import Complexes, Floats, Indices


class Inverse:
    """A matrix's inverse as its LU factors, which `@` applies to a vector on either side.

    That takes a third of the time of forming it. Raises LinAlgError for a singular matrix.
    """

    __array_ufunc__ = None  # so that NumPy leaves `vector @ self` to us

    def __init__(self, matrix: Complexes) -> None:
        from scipy import linalg  # only COMPUTE's process should pay for the import

        lapack: Any = linalg.get_lapack_funcs(("getrf", "getri"), (matrix,))
        self._getri = lapack[1]
        self._trsv: Any = linalg.get_blas_funcs("trsv", (matrix,))
        self._lu, self._pivots, singular = lapack[0](matrix.T)  # which is in LAPACK's order
        if singular:
            raise np.linalg.LinAlgError("singular matrix")
        self.shape, self.dtype = matrix.shape, matrix.dtype

    @property
    def log_det(self) -> complex:
        """Return the complex logarithm of the determinant of the matrix, not of its inverse."""
        swaps = np.count_nonzero(self._pivots != np.arange(self.shape[0]))
        return complex(np.log(self._lu.diagonal()).sum() + 1j * math.pi * (swaps % 2))

    def formed(self) -> Complexes:
        """Form the inverse in the matrix's own precision. NumPy would always work in double."""
        return np.asarray(self._getri(self._lu, self._pivots, lwork=64 * self.shape[0])[0].T)

    @cached_property
    def _order(self) -> Indices:
        """Return the order of the matrix's columns that makes it the transpose of L U."""
        order = list(range(self.shape[0]))
        for i, j in enumerate(self._pivots.tolist()):
            order[i], order[j] = order[j], order[i]
        return np.array(order)

    def __matmul__(self, vector: Complexes) -> Complexes:
        half, result = self._trsv(self._lu, vector, trans=1), np.empty(self.shape[0], self.dtype)
        result[self._order] = self._trsv(self._lu, half, lower=1, trans=1, diag=1)
        return result

    dot = __matmul__

    def __rmatmul__(self, vector: Complexes) -> Complexes:
        half = self._trsv(self._lu, vector[self._order], lower=1, diag=1)
        return np.asarray(self._trsv(self._lu, half))


class Product:
    """This class stands for `left @ right` without forming it.

    `@` applies it to a vector on either side, in the precision of `left`.
    """

    __array_ufunc__ = None

    def __init__(self, left: Complexes, right: Complexes | Inverse) -> None:
        self._left, self._right = left, right
        self.shape, self.dtype = (left.shape[0], right.shape[1]), left.dtype

    def __matmul__(self, vector: Complexes) -> Complexes:
        return np.asarray(self._left.dot(np.asarray(self._right.dot(vector), self.dtype)))

    def __rmatmul__(self, vector: Complexes) -> Complexes:
        return np.asarray(vector.dot(self._left) @ self._right, self.dtype)


def norm(matrix: Complexes) -> float:
    """Return the largest singular value."""
    rows, columns = matrix.shape
    gram = matrix.conj().T @ matrix if rows > columns else matrix @ matrix.conj().T
    return math.sqrt(np.linalg.eigvalsh(gram).max(initial=0))


def norm_estimate(matrix: Complexes | Product, steps: int = 16) -> float:
    """Return the largest singular value in a Krylov subspace: a close bound from below."""
    rows, columns = matrix.shape
    steps = min(steps, rows + 1, columns)
    if not rows:
        return 0.0
    # At these sizes the calls cost more than their arithmetic, and `dot` half of what `@` does.
    basis, conjugates = np.zeros((2, steps, columns), matrix.dtype)
    images, vector = np.zeros((steps, rows), matrix.dtype), _start(columns).astype(matrix.dtype)
    for k in range(steps):
        before, known, known_conjugates = _length(vector), basis[:k], conjugates[:k]
        for _ in range(2 if k else 0):
            vector -= known_conjugates.dot(vector).dot(known)
        length = _length(vector)
        if not length > 1e-5 * before:
            break
        vector *= 1 / length
        basis[k], conjugates[k] = vector, vector.conj()
        images[k] = image = matrix @ vector
        vector = ((image.conj() * (1 / max(_length(image), 1e-30))) @ matrix).conj()
    wide = images.astype(complex)
    return math.sqrt(max(np.linalg.eigvalsh(wide @ wide.conj().T)[-1], 0.0))


def spectral_radius(apply: Callable[[Any], Any], size: int, steps: int) -> float:
    """Estimate the spectral radius of the linear map `apply`, by power iteration.

    The first half of the `steps` only settles the vector.
    """
    vector, logs = _start(size), []
    for _ in range(steps):
        vector = apply(vector)
        growth = _length(vector)
        if not growth > 0:
            return growth
        vector = vector * (1 / growth)
        logs.append(math.log(growth))
    return math.exp(np.mean(logs[steps // 2 :]))


@cache
def _start(size: int) -> Floats:
    """Return a fixed vector with no pattern that a ring's modes could share."""
    return np.asarray(np.cos(np.arange(size) ** 2 + 1.0), np.float32)


def _length(vector: Any) -> float:
    return _nrm2(vector.dtype)(vector)


@cache
def _nrm2(dtype: np.dtype[Any]) -> Callable[[Any], float]:
    """Return BLAS's 2-norm, which at these sizes takes a sixth of the time of any through NumPy."""
    from scipy import linalg

    nrm2: Any = linalg.get_blas_funcs("nrm2", dtype=dtype)
    return cast(Callable[[Any], float], nrm2)
