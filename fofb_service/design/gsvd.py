"""The generalised singular value decomposition of Theorem 1 of Kempf, Goulart and Duncan."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class Gsvd:
    """The factors satisfy Rs = X diag(sigma_s, I) Us^T and Rf = X [diag(sigma_f); 0] Uf^T."""

    X: Floats
    """The generalised modes, as n x n. The first nf columns are the modes that both arrays
    reach."""
    Us: Floats
    """The slow array's current patterns, as an orthogonal n x n matrix."""
    Uf: Floats
    """The fast array's current patterns, as an orthogonal nf x nf matrix."""
    sigma_s: Floats
    """The slow array's nf generalised singular values, in rising order."""
    sigma_f: Floats
    """The fast array's nf generalised singular values, in falling order, with sigma_s^2 + sigma_f^2
    = 1."""


def gsvd(Rs: Floats, Rf: Floats) -> Gsvd:
    """Factor an invertible Rs (n x n) and an Rf (n x nf) of full column rank.

    A QR factorisation of [Rs Rf]^T leaves a CS decomposition of Q to do. The SVD of Q's fast
    block resolves the modes with a small sigma_f. Those with a small sigma_s have sigma_f too
    near 1 to be told apart there, so a second SVD resolves them from the slow block (Van Loan,
    1985). Both U then stay orthogonal at either extreme.
    """
    n, nf = Rf.shape
    Q, R = np.linalg.qr(np.hstack([Rs, Rf]).T)
    Uf, sigma_f, Vt = np.linalg.svd(Q[n:])
    V = Vt.T
    k = int(np.count_nonzero(sigma_f > np.sqrt(0.5)))

    # Reversed, so that the QR takes the long columns first and leaves the short ones in a corner.
    Us, T = np.linalg.qr((Q[:n] @ V)[:, ::-1])
    Us, T = Us[:, ::-1].copy(), T[::-1, ::-1]
    cosines = np.abs(np.diag(T))
    Us[:, k:] *= np.sign(np.diag(T)[k:])

    left, small, right_t = np.linalg.svd(T[:k, :k])
    left, right = left[:, ::-1], right_t[::-1].T
    cosines[:k] = small[::-1]
    Us[:, :k] = Us[:, :k] @ left
    V[:, :k] = V[:, :k] @ right
    turned = (Uf[:, :k] * sigma_f[:k]) @ right
    sigma_f[:k] = np.linalg.norm(turned, axis=0)
    Uf[:, :k] = turned / sigma_f[:k]
    return Gsvd(R.T @ V, Us, Uf, cosines[:nf], sigma_f)
