"""The leak that lets a design survive an error in its matrix.

At DC the loop inverts the slow array, whatever μ is. So an error of ε in each element acts on a
mode of singular value σ as a gain error of ε / σ, and a weak mode whose sign comes out wrong runs
away. The remedy is to invert the matrix as if no singular value were below a floor. A weaker mode
then has only σ / floor of its static error corrected, and the others lose nothing. The fast
array gets the same treatment, as the loop inverts it between the two bandwidths.

The leak bounds such a mode's gain at DC. Above DC μ must, but μ acts on the modes of both arrays
together, and misses a direction that only one of them lacks. A square array has one now and then by
chance, once its matrix has noise. So two arrays are also designed for matrices whose smallest
singular values are raised, by `with_singular_floor`.
"""

import numpy as np

from ..arrays import Floats
from ..formats import ABSURD
from ..machine import RingPlane

_HEADROOM = 1.25  # the gate's trials should pass with room to spare


def element_rms(machine: RingPlane) -> float:
    """Return the size of the live elements of the whole ring's matrix, in mm/A.

    `matrix_error` times this is the RMS error in each element.
    """
    live = machine.response[np.ix_(~machine.dead_bpms, ~machine.dead_correctors)]
    return float(np.sqrt(np.mean(live[np.abs(live) < ABSURD] ** 2)))


def with_singular_floor(R: Floats, row_space: Floats, scale: Floats, error: float) -> Floats:
    """Return one array's matrix, with each singular value that is below ε raised to ε.

    ε is also a singular value's standard error, so the size of a smaller one is chance. The array
    reaches the same directions as before. The arguments are those of `leaky_gain`.
    """
    modes, gains = _inverse_modes(R, row_space, scale)
    return R + _excess(modes, gains, 1 / error) @ R


def leaky_gain(
    K: Floats, R: Floats, row_space: Floats, scale: Floats, error: float, share: float = 1.0
) -> Floats:
    """Return one array's gain, less what an error of ε = `error` mm/A in each element makes unsafe.

    K and R are in the matrix's own units, and `scale` has each corrector's mm/A in one of those.
    The result is (I + K E R)⁻¹ K, where E has the eigenvalue floor / σ - 1 in each mode below
    the floor, and 0 in the rest. The model stays as it is, so those modes' integrators leak.
    If the loop applies only a `share` of the leak, E is divided by it, so that the static error
    that is left stays the same.
    """
    if not row_space.size:
        return K
    modes, gains = _inverse_modes(R, row_space, scale)
    excess = _excess(modes, gains, _highest_safe_gain(gains, _HEADROOM * error)) / share
    return np.linalg.solve(np.eye(len(K)) + K @ excess @ R, K)


def _inverse_modes(R: Floats, row_space: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Return the array's orbit modes as rows, and the inverse 1 / σ of each one's gain in A/mm."""
    inverse = row_space @ np.linalg.pinv(R @ row_space)
    _, gains, modes = np.linalg.svd(inverse / scale[:, None], full_matrices=False)
    return modes, gains


def _excess(modes: Floats, gains: Floats, ceiling: float) -> Floats:
    """Return the matrix E of `leaky_gain`, for a floor of 1 / `ceiling`."""
    return np.asarray((modes.T * np.maximum(gains / ceiling - 1, 0)) @ modes)


def _highest_safe_gain(gains: Floats, error: float) -> float:
    """Find by bisection the highest safe gain of a mode, which is 1 / floor, in A/mm.

    With x = ε times each mode's gain, the eigenvalues of the error's effect fill a disc whose
    radius is the root sum of squares of x. The outermost strays beyond it by about the largest x.
    The loop is stable while all are within 1.
    """
    low, high = 0.0, min(float(gains.max()), 1 / error) * 1.001
    for _ in range(50):
        middle = (low + high) / 2
        x = error * np.minimum(gains, middle)
        low, high = (middle, high) if np.linalg.norm(x) + 2.5 * x.max() < 1 else (low, middle)
    return low
