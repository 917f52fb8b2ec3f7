"""The leak that lets a design survive an error in its matrix.

At DC the loop inverts the slow array, whatever μ is. So an error of ε in each element acts on a
mode of singular value σ as a gain error of ε / σ, and a weak mode whose sign comes out wrong runs
away. The remedy is to invert the matrix as if no singular value were below a floor. A weaker mode
then has only σ / floor of its static error corrected, and the others lose nothing. The fast
array gets the same treatment, as the loop inverts it between the two bandwidths.
"""

import numpy as np

from ..arrays import Floats
from ..formats import ABSURD
from ..machine import RingPlane

_HEADROOM = 1.25  # the gate's trials should pass with room to spare


def element_rms(machine: RingPlane) -> float:
    """The size of the live elements of the whole ring's matrix, in mm/A.

    `matrix_error` times this is the RMS error in each element.
    """
    live = machine.response[np.ix_(~machine.dead_bpms, ~machine.dead_correctors)]
    return float(np.sqrt(np.mean(live[np.abs(live) < ABSURD] ** 2)))


def leaky_gain(K: Floats, R: Floats, row_space: Floats, scale: Floats, error: float) -> Floats:
    """One array's gain, less what an error of ε = `error` mm/A in each element makes unsafe.

    K and R are in the matrix's own units, and `scale` has each corrector's mm/A in one of those.
    The result is (I + K E R)⁻¹ K, where E has the eigenvalue floor / σ - 1 in each mode below
    the floor, and 0 in the rest. The model stays as it is, so those modes' integrators leak.
    """
    if not row_space.size:
        return K
    inverse = row_space @ np.linalg.pinv(R @ row_space)
    _, gains, modes = np.linalg.svd(inverse / scale[:, None], full_matrices=False)
    ceiling = _highest_safe_gain(gains, _HEADROOM * error)
    excess = (modes.T * np.maximum(gains / ceiling - 1, 0)) @ modes
    return np.linalg.solve(np.eye(len(K)) + K @ excess @ R, K)


def _highest_safe_gain(gains: Floats, error: float) -> float:
    """1 / floor, by bisection.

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
