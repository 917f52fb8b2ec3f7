"""Designs the gain matrices from the response matrices.

docs/explanations/controller.md has the equations.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..config import Compensator, FullTuning
from ..errors import FofbError
from ..machine import RingPlane, Selection
from .block_leak import BlockLeak, design_block_leak
from .filters import design_filters
from .gains import ArrayGains, GainSet
from .gsvd import Gsvd, gsvd
from .weak_modes import element_rms, leaky_gain, with_singular_floor

# A singular value below this fraction of the largest is lost in the DSP's float32.
RANK_TOLERANCE = 1e-7
LARGEST_GAIN = 1e12  # the runtime refuses more
DISPERSIVE_BANDWIDTH_HZ = 8.0
"""The bandwidth to which the dispersive orbit is slowed when `synchrotron_hz` is set. A loop of
bandwidth f takes up to about π f a second off the damping of the energy oscillation, whatever its
frequency, so this leaves nine tenths of that damping in most rings."""


@dataclass(frozen=True, eq=False)
class Design:
    """A gain set, with the factors behind it. Those are in the matrix's own units."""

    gains: GainSet
    matrix: Floats
    """The [Rs Rf] that was inverted, after `with_singular_floor`. Unlike the other fields, it is in
    mm/A."""
    modes: Floats
    """The left singular vectors U of X, as selected BPMs x controlled directions."""
    singular_values: Floats
    gamma: Floats
    """The eigenvalues of the output compensator, one for each mode."""
    X: Floats
    """The generalised modes, as selected BPMs x controlled directions."""
    sigma_s: Floats
    sigma_f: Floats

    @property
    def uncontrolled(self) -> int:
        """Return how many directions of the orbit the slow array cannot reach."""
        return int(self.modes.shape[0] - self.modes.shape[1])

    @property
    def warnings(self) -> list[str]:
        if not self.uncontrolled:
            return []
        return [
            f"{self.uncontrolled} of the orbit's {len(self.modes)} directions are beyond the slow "
            "array's reach, and go uncontrolled"
        ]

    @property
    def conditions(self) -> dict[str, float | None]:
        """Return the condition numbers of X and of each array's generalised singular values.

        A single array has no generalised singular values, so those two are None.
        """
        spectra = {"": self.singular_values, "_slow": self.sigma_s, "_fast": self.sigma_f}
        return {
            f"condition{name}": float(s.max() / s.min()) if len(s) else None
            for name, s in spectra.items()
        }


def design(machine: RingPlane, tuning: FullTuning, selection: Selection | None = None) -> Design:
    """Design for any shape, by first reducing the arrays to the shape of Theorem 1.

    Without `selection`, the devices are the live ones of those that the machine enables.
    """
    selection = selection or machine.select()[0]
    try:
        tuning.check_bandwidths(machine.dynamics.sample_rate_hz, len(selection.fast) > 0)
    except ValueError as error:
        raise FofbError(str(error)) from error
    scale = machine.scale[selection.correctors]
    Rs, Rf = selection.split(machine.block(selection) / scale, axis=1)

    # Work in the slow array's range, and in each array's row space.
    basis, slow_values, Vs = _significant(Rs, 0.0)
    if not len(slow_values):
        raise FofbError("the selected slow correctors move none of the selected BPMs")
    Rs, Rf = basis.T @ Rs, basis.T @ Rf
    _, _, Vf = _significant(Rf, slow_values[0])
    if len(selection.fast) and not Vf.size and machine.dynamics.decimation > 1:
        raise FofbError(
            "the selected fast correctors move none of the selected BPMs, and with "
            "slow_decimation above 1 the slow array cannot run in their place: leave them out"
        )
    slow_scale, fast_scale = selection.split(scale, axis=0)
    unknown = machine.matrix_error * element_rms(machine) if machine.matrix_error else 0.0
    floored: list[Floats] = [Rs, Rf]
    if unknown and Vf.size:
        floored = [
            with_singular_floor(Rs, Vs, slow_scale, unknown),
            with_singular_floor(Rf, Vf, fast_scale, unknown),
        ]
    factors = gsvd(floored[0] @ Vs, floored[1] @ Vf)

    # With W = U diag(w) U^T, the output compensator is diagonal in X's singular vectors.
    U, sigma, Vt = np.linalg.svd(factors.X)
    weights = np.append(tuning.mode_weights, np.ones(len(sigma)))[: len(sigma)]
    gamma = weights * sigma**2 / (weights * sigma**2 + tuning.mu)
    X_mu_inverse = (Vt.T * (gamma / sigma)) @ U.T
    axes, speeds = U, gamma  # the eigenvectors and eigenvalues of Γ
    if machine.synchrotron_hz and machine.dispersion is not None:
        share = min(DISPERSIVE_BANDWIDTH_HZ / tuning.bandwidth_hz, 1)
        axes, speeds = _slowed(U, gamma, basis.T @ machine.dispersion[selection.bpms], share)
        X_mu_inverse = (Vt.T / sigma) @ U.T @ (axes * speeds) @ axes.T

    slow_gains = np.append(factors.sigma_s, np.ones(len(sigma) - len(factors.sigma_s)))
    Ks: Floats = Vs @ (factors.Us / slow_gains) @ X_mu_inverse
    Kf: Floats = Vf @ _fast_gain(tuning.input_compensator, factors, X_mu_inverse, axes, speeds)
    decimation, leak = machine.dynamics.decimation, BlockLeak(0.0, 1.0)
    if decimation > 1 and not Vf.size:
        leak = design_block_leak(machine.dynamics, tuning)
    if unknown:
        Ks = leaky_gain(Ks, Rs, Vs, slow_scale, unknown, leak.share or 1.0)
        Kf = leaky_gain(Kf, Rf, Vf, fast_scale, unknown)
    K = np.vstack([Ks, Kf]) @ basis.T / scale[:, None]
    P = basis @ (axes / speeds) @ (axes.T @ np.hstack(floored)) * scale
    if not max(np.abs(K).max(), np.abs(P).max()) < LARGEST_GAIN:
        raise FofbError("the gains are too large for the DSP: check mu and the matrix's units")

    filters = design_filters(machine.dynamics, tuning, 2 if Vf.size else 1, float(speeds.min()))
    parts = zip(filters, selection.split(K, axis=0), selection.split(P, axis=1), strict=True)
    arrays = tuple(ArrayGains(**vars(own), K=gain, P=model) for own, gain, model in parts)
    gains = GainSet(tuning.tuning, selection, arrays, decimation, leak.share, leak.smoothing)
    matrix, X = basis @ np.hstack(floored) * scale, basis @ factors.X
    return Design(gains, matrix, basis @ U, sigma, gamma, X, factors.sigma_s, factors.sigma_f)


def _slowed(U: Floats, gamma: Floats, orbit: Floats, share: float) -> tuple[Floats, Floats]:
    """Return the eigenvectors and eigenvalues of Γ' = (Γ⁻¹ + c d dᵀ)⁻¹, where d is `orbit`.

    c makes Γ' d = `share` Γ d. As Γ' is still symmetric and positive, and the model is told of it,
    that orbit is only corrected more slowly, as a weak mode is.
    """
    d = U.T @ orbit
    c = (1 / share - 1) / (d @ (gamma * d) or 1)
    inverses, turn = np.linalg.eigh(np.diag(1 / gamma) + c * np.outer(d, d))
    return U @ turn, 1 / inverses


def _significant(R: Floats, norm: float) -> tuple[Floats, Floats, Floats]:
    """Return the thin SVD U, sigma, V without what is negligible beside R's norm or `norm`."""
    U, sigma, Vt = np.linalg.svd(R, full_matrices=False)
    keep = sigma > RANK_TOLERANCE * sigma.max(initial=norm)
    return U[:, keep], sigma[keep], Vt[keep].T


def _fast_gain(
    compensator: Compensator, factors: Gsvd, X_mu_inverse: Floats, U: Floats, gamma: Floats
) -> Floats:
    """Return the fast array's gain, Kf = Uf Σf⁻¹ C.

    Here C takes an error to the coordinates of the shared modes.
    """
    nf = len(factors.sigma_f)
    shared = U.T @ factors.X[:, :nf]
    if compensator == "none":
        coordinates = X_mu_inverse[:nf]
    else:
        # A least-squares fit of Γe: plain for `paper`, in the Γ⁻¹ inner product for `weighted`.
        weight = 1 / np.sqrt(gamma) if compensator == "weighted" else np.ones_like(gamma)
        Q, R = np.linalg.qr(weight[:, None] * shared)
        coordinates = np.linalg.solve(R, (Q.T * (weight * gamma)) @ U.T)
    return (factors.Uf / factors.sigma_f) @ coordinates
