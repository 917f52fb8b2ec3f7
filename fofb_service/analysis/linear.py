"""The linear algebra that a sweep repeats at each frequency, made cheap."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats


def invert(matrix: Complexes) -> tuple[Complexes, complex]:
    """The inverse and the log of the determinant, from one LU, in the matrix's own precision.

    NumPy would factor twice, and always in double. Raises LinAlgError for a singular matrix.
    """
    from scipy.linalg import get_lapack_funcs  # only COMPUTE's process should pay for the import

    routines: Any = get_lapack_funcs(("getrf", "getri"), (matrix,))
    factors, pivots, singular = routines[0](matrix.T)  # the transpose is in LAPACK's order
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    swaps = np.count_nonzero(pivots != np.arange(len(matrix)))
    log_det = np.log(factors.diagonal()).sum() + 1j * math.pi * (swaps % 2)
    inverse, _ = routines[1](factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)
    return inverse.T, complex(log_det)


def real_product(left: Floats, right: Complexes) -> Complexes:
    """left @ right, at half the cost of a complex product."""
    pairs = np.ascontiguousarray(right).view(right.real.dtype)
    product: Complexes = (left.astype(pairs.dtype, copy=False) @ pairs).view(right.dtype)
    return product


def norm(matrix: Complexes) -> float:
    """The largest singular value."""
    rows, columns = matrix.shape
    gram = matrix.conj().T @ matrix if rows > columns else matrix @ matrix.conj().T
    return math.sqrt(np.linalg.eigvalsh(gram).max(initial=0))


def norm_estimate(matrix: Complexes, steps: int = 16) -> float:
    """The largest singular value in a Krylov subspace: a close bound from below."""
    rows, columns = matrix.shape
    steps = min(steps, rows + 1, columns)
    if not rows:
        return 0.0
    basis, images = np.zeros((steps, columns), matrix.dtype), np.zeros((steps, rows), matrix.dtype)
    vector = _start(columns).astype(matrix.dtype)
    for k in range(steps):
        before = _length(vector)
        for _ in range(2):
            vector -= (basis[:k] @ vector.conj()).conj() @ basis[:k]
        length = _length(vector)
        if not length > 1e-5 * before:
            break
        basis[k] = vector / length
        images[k] = image = matrix @ basis[k]
        vector = ((image / max(_length(image), 1e-30)).conj() @ matrix).conj()
    wide = images.astype(complex)
    return math.sqrt(max(np.linalg.eigvalsh(wide @ wide.conj().T)[-1], 0.0))


def spectral_radius(apply: Callable[[Any], Any], size: int, steps: int) -> float:
    """Of the linear map `apply`, by power iteration. The first half only settles the vector."""
    vector, logs = _start(size), []
    for _ in range(steps):
        vector = apply(vector)
        growth = _length(vector)
        if not growth > 0:
            return growth
        vector = vector / growth
        logs.append(math.log(growth))
    return math.exp(np.mean(logs[steps // 2 :]))


def _start(size: int) -> Floats:
    """A fixed vector with no pattern that a ring's modes could share."""
    return np.asarray(np.cos(np.arange(size) ** 2 + 1.0), np.float32)


def _length(vector: Any) -> float:
    return math.sqrt(np.vdot(vector, vector).real)
