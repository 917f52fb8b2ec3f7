"""Fits y = -R g u to the tones: a real matrix by least squares, inside a search for the dynamics.

u is the correctors' whole output, feedback included, so the loop may be open or closed.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask
from ..errors import FofbError
from ..machine import Dynamics, Machine
from .folding import Tones
from .lag_fit import LagFit, first_delay, lag_responses, real_pairs

MOST_NOISE = 0.05  # the usual BPM's error in the matrix, beyond which nothing can be named safely
MOST_MISFIT = 0.2  # of the signal's amplitude
MOST_DRIFT = 0.02  # of a device's response, between either half of the record and their mean
_COMPONENTS = 12  # orbits that the search for the dynamics looks at
_SMOOTHING = 15  # tones


@dataclass(frozen=True, eq=False)
class PlantFit:
    """The arrays are BPMs x excited correctors, in mm/A."""

    matrix: Floats
    variance: Floats
    noise: Floats
    """One random draw of the matrix's error, with its correlations."""
    dynamics: Dynamics
    scale_error: float
    """The matrix's relative error from that of the dynamics, which `variance` leaves out."""
    motion_nm: Floats
    """The RMS that the correctors gave each BPM."""


def fit_plant(
    bpms: Tones, outputs: Tones, before: Machine, columns: Indices, trusted: Mask
) -> PlantFit:
    """`outputs` are those of `columns`. `before` only starts the search for the dynamics."""
    angles, array_of = bpms.angles, before.fast[columns].astype(np.intp)
    say = _say(bpms.noise, trusted)
    weights = _weights(say[:, None] * bpms.noise, spiky=False)
    old = np.nan_to_num(before.response[:, columns], posinf=0, neginf=0)
    delay = first_delay(
        say[:, None] * bpms.mean, outputs, say[:, None] * old, before.dynamics, array_of
    )
    orbits = _strongest_orbits(say[:, None] * bpms.mean, weights)
    search = LagFit(orbits, outputs.mean, angles, array_of, weights)
    rough = search.refine(replace(before.dynamics, delay_samples=delay))
    weights = _weights(search.residual(rough), spiky=True)
    search = LagFit(orbits, outputs.mean, angles, array_of, weights)
    dynamics, scale_error = search.best(rough, before.dynamics)

    fields = -lag_responses(dynamics, angles)[array_of]
    fields, field_noise = fields * outputs.mean, fields * outputs.noise
    matrix, _ = _solve(bpms, fields, field_noise, weights)
    weights = _weights(say[:, None] * (bpms.mean - _times(matrix, fields)), spiky=True)
    matrix, influence = _solve(bpms, fields, field_noise, weights)

    # Each residual stands for its tone's noise, less the share that the fit has absorbed.
    motion = _times(matrix, fields)
    residual = bpms.mean - motion
    absorbed = (influence.conj() * fields).real.sum(axis=0) / 2
    residual /= np.sqrt(1 - absorbed.clip(0, 0.9))
    variance = np.abs(residual) ** 2 @ np.abs(influence.T) ** 2 / 2
    turned = residual * np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(angles)))
    draw, motion_nm = real_pairs(turned) @ real_pairs(influence).T, np.linalg.norm(motion, axis=1)
    fit = PlantFit(matrix, variance, draw, dynamics, scale_error, motion_nm / np.sqrt(2))
    own = bpms.noise - _times(matrix, field_noise)
    signal, left, noise = (np.abs(x[trusted]) ** 2 @ weights for x in (bpms.mean, residual, own))
    _check(fit, signal, left, noise, trusted)
    _check_steady(fit, real_pairs(own) @ real_pairs(influence).T, before, columns, trusted)
    return fit


def _check(fit: PlantFit, signal: Floats, residual: Floats, noise: Floats, trusted: Mask) -> None:
    """The three are weighted sums of squares for each trusted BPM."""
    moving = signal > 0
    if not moving.any():
        raise FofbError("too little signal: no enabled BPM's reading changes. Is there beam?")
    misfit = np.median((residual - 2 * noise)[moving] / signal[moving])
    if misfit > MOST_MISFIT**2:
        raise FofbError(
            f"no matrix with one delay and two lags for each array explains {misfit**0.5:.0%} of "
            "the beam's response: check the stream's ids, and that the matrix is this ring's"
        )
    variance, power = (x[trusted][moving].sum(axis=1) for x in (fit.variance, fit.matrix**2))
    if not (error := np.sqrt(np.median(variance / power) + fit.scale_error**2)) < MOST_NOISE:
        raise FofbError(
            f"too little signal: the matrix would be wrong by {min(error, 1):.0%}. Check that "
            "there is beam, and raise MEASURE:UM or MEASURE:SECONDS"
        )


def _check_steady(
    fit: PlantFit, drift: Floats, before: Machine, columns: Indices, trusted: Mask
) -> None:
    """`drift` is half the change in the matrix from the record's first half to its second."""
    seen = drift[trusted] ** 2
    allowed = (25 * fit.variance + (MOST_DRIFT * fit.matrix) ** 2)[trusted]
    if any((seen.sum(axis) > allowed.sum(axis) + 1e-30).any() for axis in (0, 1)):
        by_bpm, by_corrector = seen.sum(axis=1), seen.sum(axis=0)
        if by_bpm.max() > by_corrector.max():
            worst = before.name_bpms([np.flatnonzero(trusted)[by_bpm.argmax()]])
        else:
            worst = before.name_correctors([columns[by_corrector.argmax()]])
        raise FofbError(f"the response changed during the measurement, most of all at {worst}")


def _times(matrix: Floats, tones: Complexes) -> Complexes:
    return (matrix @ real_pairs(tones)).view(complex)


def _say(noise: Complexes, trusted: Mask) -> Floats:
    """How much each BPM counts in what all of them share. Only a noisy one counts for less."""
    floor = np.median(np.abs(noise), axis=1).astype(float)
    usual = 2 * np.median(floor[trusted]) or 1.0
    return np.asarray(trusted * usual / np.maximum(floor, usual))


def _weights(noise: Complexes, spiky: bool) -> Floats:
    """The inverse of the noise's spectrum. A `spiky` one keeps the narrow lines of the beam."""
    power = (np.abs(noise) ** 2).mean(axis=0).astype(float)
    window = np.ones(min(_SMOOTHING, len(power)))
    smooth = np.convolve(power, window, "same") / np.convolve(np.ones_like(power), window, "same")
    smooth = np.maximum(smooth, power / 3) if spiky else smooth
    return np.asarray(1 / np.maximum(smooth, 1e-3 * np.median(smooth) or 1.0))


def _strongest_orbits(bpms: Complexes, weights: Floats) -> Complexes:
    weighted = real_pairs(bpms * np.sqrt(weights))
    return _times(np.linalg.eigh(weighted @ weighted.T)[1][:, -_COMPONENTS:].T, bpms)


def _solve(
    bpms: Tones, fields: Complexes, field_noise: Complexes, weights: Floats
) -> tuple[Floats, Complexes]:
    """The matrix, and how each tone of a BPM enters that BPM's row.

    The feedback puts the BPMs' noise into u, which would bias a plain fit. Taking off the same
    sums of the noise alone leaves only products of one half of the record with the other.
    """
    root = np.sqrt(weights)
    V, noise = real_pairs(fields * root), real_pairs(field_noise * root)
    normal = V @ V.T - noise @ noise.T
    sizes = np.sqrt(np.abs(np.diag(normal))) + 1e-30
    inverse = np.linalg.pinv(normal / np.outer(sizes, sizes), hermitian=True) / np.outer(
        sizes, sizes
    )
    products = real_pairs(bpms.mean * root) @ V.T - real_pairs(bpms.noise * root) @ noise.T
    return products @ inverse, (inverse @ V).view(complex) * root
