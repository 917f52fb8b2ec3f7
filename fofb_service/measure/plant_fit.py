"""Fits y = -R g u to the tones: a real matrix by least squares, inside a search for the dynamics.

u is the correctors' whole output, feedback included, so the loop may be open or closed. g starts as
each array's delay and lags. If that leaves more than noise, each device gets its own response.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Indices, Mask, real_product
from ..errors import FofbError
from ..machine import Dynamics, RingPlane
from .averaging import Tones, real_pairs, tone_weights
from .device_fit import DeviceFit
from .lag_fit import LagFit, Search, delayed, likely_delays, without_aliased_delays

MOST_NOISE = 0.05  # the usual BPM's error in the matrix, beyond which nothing can be named safely
MOST_MISFIT = 0.2  # of the signal's amplitude
LEAST_MISFIT = 0.003  # likewise. Less is taken for devices that are alike: it adds under 0.1 dB.
NOISE_MARGIN = 1.3  # the residual's power may be this many times the noise's by chance
MOST_DRIFT = 0.02  # of a device's response, between either half of the record and their mean
DRIFT_SIGMAS = 5.0  # standard errors that a drift must also exceed
SETTLED, MOST_STEPS = 0.03, 10  # a step of the devices' fit leaves about a fifth of its own size
_COMPONENTS = 12  # principal components of the orbit that the search for the dynamics looks at
_MOST_LEVERAGE = 0.9  # a tone that the fit absorbs wholly would have an infinite error


@dataclass(frozen=True, eq=False)
class PlantFit:
    """This class holds a fitted plant. Its matrices are BPMs x excited correctors, in mm/A."""

    matrix: Floats
    variance: Floats
    """The variance of each element of `matrix`. It comes from the residuals, so it includes any
    misfit."""
    noise: Floats
    """One random draw of the matrix's error, with its correlations."""
    drift: Floats
    """Half the change in the matrix from the record's first half to its second."""
    motion_nm: Floats
    """The RMS that the signal added, as BPMs x tones. It is the lesser of what the correctors did
    and what the beam did, as a closed loop's correctors also cancel the beam's own motion."""
    powers: Floats
    """Weighted sums of squares of the signal, the residual and the noise, as 3 x trusted BPMs."""
    dynamics: Dynamics
    scale_error: float = 0.0
    """The matrix's relative error from that of the dynamics, which `variance` leaves out."""
    devices: DeviceFit | None = None
    """The fit of each device's own response, or None if the devices are alike."""

    def misfit(self, noise_margin: float) -> float:
        """Return the median BPM's RMS residual, as a fraction of its signal.

        First `noise_margin` times the noise's power is taken off the residual's.
        """
        signal, residual, noise = self.powers[:, self.powers[0] > 0]
        return float(np.sqrt(max(np.median((residual - noise_margin * noise) / signal), 0)))


def fit_plant(
    bpms: Tones,
    outputs: Tones,
    before: RingPlane,
    columns: Indices,
    trusted: Mask,
    shifts: Mapping[int, float],
) -> PlantFit:
    """Fit the matrix and the dynamics to the tones, or raise if the fit cannot be trusted.

    `outputs` has the tones of the correctors `columns`. `before` only starts the search for the
    dynamics.

    `shifts` has, for each array's index, the samples between its correctors' signals.
    """
    if not bpms.mean[trusted].any():
        raise FofbError("too little signal: no enabled BPM's reading changes. Is there beam?")
    array_of, bpm_weights = before.array_of[columns], _bpm_weights(bpms.noise, trusted)
    old = bpm_weights * before.known_response[:, columns]
    search = Search.on(before, columns)
    dynamics, scale_error = _fit_arrays(
        bpms.times(bpm_weights), outputs, old, before.dynamics, array_of, search, shifts
    )
    fields = outputs.times(-dynamics.responses(bpms.omegas)[array_of])
    matrix = solve_matrix(bpms, fields, tone_weights(bpm_weights * bpms.noise))[0]
    matrix = solve_matrix(bpms, fields, _residual_weights(bpms, fields, matrix, bpm_weights))[0]
    fit = _with_errors(bpms, fields, matrix, bpm_weights, dynamics)
    fit = replace(fit, scale_error=scale_error)
    if fit.misfit(NOISE_MARGIN) > LEAST_MISFIT:
        devices = DeviceFit(bpms, outputs, dynamics, array_of, trusted, search.bands)
        fit = _fit_devices(devices, fit, bpm_weights)
    _check(fit, trusted)
    _check_steady(fit, before, columns, trusted)
    return fit


def _fit_arrays(
    bpms: Tones,
    outputs: Tones,
    old: Floats,
    before: Dynamics,
    array_of: Indices,
    search: Search,
    shifts: Mapping[int, float],
) -> tuple[Dynamics, float]:
    """Return the arrays' delays and lags, and the matrix's relative error from theirs."""
    weights = tone_weights(bpms.noise, keep_lines=False)
    weighted = real_pairs(bpms.mean * np.sqrt(weights))
    orbits = real_product(np.linalg.eigh(weighted @ weighted.T)[1][:, -_COMPONENTS:].T, bpms.mean)
    fit, start = LagFit(orbits, outputs.mean, bpms.omegas, array_of, weights, search), before
    for sharing in search.delays:
        own = np.isin(array_of, sharing)
        delays = likely_delays(
            bpms.mean, outputs[own], old[:, own], before, array_of[own], search.longest_delay
        )
        delays = without_aliased_delays(
            delays, min(shifts[index] for index in np.unique(array_of[own]).tolist())
        )
        start = min([start, *(delayed(start, sharing, delay) for delay in delays)], key=fit.cost)
    rough = fit.refine(start)
    weights = tone_weights(fit.residual(rough))
    return LagFit(orbits, outputs.mean, bpms.omegas, array_of, weights, search).best(rough, before)


def _fit_devices(devices: DeviceFit, fit: PlantFit, bpm_weights: Floats) -> PlantFit:
    """Fit the BPMs, the correctors and the matrix in turn, by alternating least squares."""
    matrix = fit.matrix
    for _ in range(MOST_STEPS):
        devices.step_bpms(matrix)
        change = devices.step_correctors(matrix)
        beam, fields, matrix = devices.beam(), devices.fields(), matrix * devices.gains
        devices.restart_gains()
        if change < SETTLED:
            break
        matrix = solve_matrix(beam, fields, _residual_weights(beam, fields, matrix, bpm_weights))[0]
    return replace(_with_errors(beam, fields, matrix, bpm_weights, fit.dynamics), devices=devices)


def _residual_weights(beam: Tones, fields: Tones, matrix: Floats, bpm_weights: Floats) -> Floats:
    """Return the tones' weights from the fit's residual.

    The residual's mean shows misfit and steady lines, and the difference of its halves shows the
    noise that the fit absorbs.
    """
    left = (beam - fields.through(matrix)).times(bpm_weights)
    return tone_weights(np.vstack([left.mean, left.noise]))


def _with_errors(
    beam: Tones, fields: Tones, start: Floats, bpm_weights: Floats, dynamics: Dynamics
) -> PlantFit:
    """Solve for the matrix once more, with the weights that `start` gives, and add its errors.

    The errors are the sandwich estimate HC2 (MacKinnon and White, 1985): each residual stands for
    its tone's noise, once the share that the fit has absorbed is put back.
    """
    weights = _residual_weights(beam, fields, start, bpm_weights)
    matrix, influence = solve_matrix(beam, fields, weights)
    motion = fields.through(matrix)
    leverage = (influence.conj() * fields.mean).real.sum(axis=0) / 2
    left = beam - motion
    residual = left.mean / np.sqrt(1 - leverage.clip(0, _MOST_LEVERAGE))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=len(weights)))
    trusted = bpm_weights[:, 0] > 0
    return PlantFit(
        matrix,
        variance=np.abs(residual) ** 2 @ np.abs(influence.T) ** 2 / 2,
        noise=real_pairs(residual * turns) @ real_pairs(influence).T,
        drift=real_pairs(left.noise) @ real_pairs(influence).T,
        motion_nm=np.minimum(np.abs(motion.mean), np.abs(beam.mean)) / np.sqrt(2),
        powers=np.abs(np.array([beam.mean, residual, left.noise])[:, trusted]) ** 2 @ weights,
        dynamics=dynamics,
    )


def _check(fit: PlantFit, trusted: Mask) -> None:
    if (misfit := fit.misfit(noise_margin=2)) > MOST_MISFIT:
        raise FofbError(
            f"no matrix with a response for each device explains {misfit:.0%} of the beam's "
            "motion: check the stream's ids, and that no BPM saturates"
        )
    moving = fit.powers[0] > 0
    variance, power = (x[trusted][moving].sum(axis=1) for x in (fit.variance, fit.matrix**2))
    if not (error := np.sqrt(np.median(variance / power) + fit.scale_error**2)) < MOST_NOISE:
        raise FofbError(
            f"too little signal: the matrix would be wrong by {min(error, 1):.0%}. Check that "
            "there is beam, and raise MEASURE:UM or MEASURE:SECONDS"
        )


def _check_steady(fit: PlantFit, before: RingPlane, columns: Indices, trusted: Mask) -> None:
    seen = fit.drift[trusted] ** 2
    allowed = (DRIFT_SIGMAS**2 * fit.variance + (MOST_DRIFT * fit.matrix) ** 2)[trusted]
    if any((seen.sum(axis) > allowed.sum(axis) + 1e-30).any() for axis in (0, 1)):
        by_bpm, by_corrector = seen.sum(axis=1), seen.sum(axis=0)
        if by_bpm.max() > by_corrector.max():
            worst = before.name_bpms([np.flatnonzero(trusted)[by_bpm.argmax()]])
        else:
            worst = before.name_correctors([columns[by_corrector.argmax()]])
        raise FofbError(f"the response changed during the measurement, most of all at {worst}")


def _bpm_weights(noise: Complexes, trusted: Mask) -> Floats:
    """Return a column of each BPM's weight in what all of them share.

    It is 1 up to twice the usual noise, less for a noisier one, and 0 for one that is not trusted.
    """
    floor = np.median(np.abs(noise), axis=1).astype(float)
    usual = 2 * np.median(floor[trusted]) or 1.0
    return np.asarray(trusted * usual / np.maximum(floor, usual))[:, None]


def solve_matrix(bpms: Tones, fields: Tones, weights: Floats) -> tuple[Floats, Complexes]:
    """Solve y = R v for a real R, by weighted least squares.

    Returns R, and the weights with which each tone of y enters its row.

    The feedback puts the BPMs' noise into v, which would bias a plain fit. Taking off the same
    sums of the noise alone leaves only products of one half of the record with the other, so each
    half is the other's instrumental variable.
    """
    root = np.sqrt(weights)
    V, noise = real_pairs(fields.mean * root), real_pairs(fields.noise * root)
    normal = V @ V.T - noise @ noise.T
    sizes = np.sqrt(np.abs(np.diag(normal))) + 1e-30
    scales = np.outer(sizes, sizes)
    inverse = np.linalg.pinv(normal / scales, hermitian=True) / scales
    products = real_pairs(bpms.mean * root) @ V.T - real_pairs(bpms.noise * root) @ noise.T
    return products @ inverse, (inverse @ V).view(complex) * root
