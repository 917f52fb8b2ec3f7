"""Explains a measured matrix as the old one with other gains and wiring, as far as that holds.

A gain rests on a whole row or column, so it is far better known than one element. It also leaves
the old matrix's weak modes intact, where noise in the elements would swamp them.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..machine.wiring import find_wiring, rank_one_gains, ratio, scaled
from .plant_fit import PlantFit

DEAD = 0.05
"""A device is dead below this fraction of a healthy device's response."""
NOISY = 0.3  # a row's noise, over a healthy row
OUTLIER = 4.0  # a device's squared misfit, over the usual one, beyond which its gain is no help
FEW_ELEMENTS = 10
"""The number of elements in a device's row at which the row's median scatters enough to double
OUTLIER."""
SIGMAS, DEAD_SIGMAS = 4, 3  # standard errors beyond which a misfit is real, and a device alive
VARIANCE_MARGIN = 1.1  # the factor by which the elements' variances may be understated
MAX_NOISE_RATIO = 100
"""A device with over this many times the median noise power is left out of the estimate of a
healthy response."""
_MEDIAN_CHI2 = 0.455  # the median square of a standard normal


@dataclass(frozen=True, eq=False)
class DeviceGains:
    """This class holds the fitted gains and faults of the BPMs, or of the excited correctors."""

    gains: Floats
    """Each device's gain relative to the old matrix, scaled so that the typical BPM has 1. It is
    zero for a dead device, and NaN if it is not known."""
    source: Indices
    """The index of the old matrix's row or column that each device now matches."""
    dead: Mask
    noisy: Mask
    """A mask of the devices that are too noisy to measure."""
    misfit: Floats
    """The fraction of each device's response that its gain does not explain, beyond the noise."""


@dataclass(frozen=True, eq=False)
class GainFit:
    bpms: DeviceGains
    correctors: DeviceGains
    matrix: Floats
    """The best estimate of the matrix, as BPMs x excited correctors in mm/A."""
    error: Floats
    """The standard error of each element of `matrix`, in mm/A."""
    uncertainty: float
    """The Frobenius norm of `error` over that of `matrix`, at the trusted BPMs."""
    unconstrained_uncertainty: float
    """The relative uncertainty of the matrix as it was measured, before gains were fitted."""
    gain_uncertainty: float
    """The correctors' gains' relative error, RMS."""
    from_data: float
    """The weight of the measured elements in the estimate, against the fitted gains, from 0 to
    1."""


def fit_gains(plant: PlantFit, old: Floats, trusted: Mask) -> GainFit:
    measured = plant.matrix
    variance = np.maximum(plant.variance, 1e-12 * np.mean(measured[trusted] ** 2))
    dead_rows, noisy, dead_columns = _find_dead(measured, variance, old, trusted)
    rows, columns = ~dead_rows & ~noisy, ~dead_columns
    live = np.outer(rows, columns)
    row_source, column_source = find_wiring(measured, variance, old, rows, columns)
    old = old[np.ix_(row_source, column_source)]

    # Gains cannot explain some devices. Those must not spoil the others' gains.
    comparable = live & np.outer(old.any(axis=1), old.any(axis=0))
    explained = comparable
    for _ in range(2):
        fitted = scaled(old, *rank_one_gains(measured, old, explained / variance))
        explained = comparable & ~_outliers((measured - fitted) ** 2 / variance, comparable)
    weights = explained / variance
    row_gains, column_gains = rank_one_gains(measured, old, weights)
    fitted = scaled(old, row_gains, column_gains)
    from_data = _excess_share(measured - fitted, weights)
    share = np.where(explained, from_data, 1.0)
    matrix = live * (fitted + share * (measured - fitted))
    matrix[noisy] = (old * column_gains * columns)[noisy]

    # The same fit to a draw of the noise shows what its correlations do to the gains.
    gains_noise = scaled(old, *rank_one_gains(fitted + plant.noise, old, weights)) - fitted
    of_gains = _relative(gains_noise * explained, fitted * explained, trusted)
    common = ((1 - share) * of_gains**2 + plant.scale_error**2) * matrix**2
    error = np.sqrt(live * (share * variance + common))
    error[noisy] = np.nan
    counted = trusted & rows
    along = ((plant.noise * matrix)[counted].sum(axis=0), (matrix**2)[counted].sum(axis=0))
    noise_in_gains = np.sqrt(np.mean((along[0][columns] / along[1][columns]) ** 2))

    by_row = _fit_rows(measured, variance, comparable * old * column_gains)
    by_column = _fit_rows(measured.T, variance.T, (comparable * old).T * row_gains)
    return GainFit(
        DeviceGains(np.where(dead_rows, 0, by_row[0]), row_source, dead_rows, noisy, by_row[1]),
        DeviceGains(
            np.where(columns, by_column[0], 0),
            column_source,
            dead_columns,
            np.zeros_like(columns),
            by_column[1],
        ),
        matrix,
        error,
        _relative(error, matrix, counted),
        float(np.hypot(_relative(np.sqrt(variance), measured, counted), plant.scale_error)),
        float(np.hypot(noise_in_gains, plant.scale_error)),
        from_data,
    )


def _relative(error: Floats, matrix: Floats, rows: Mask) -> float:
    return float(np.linalg.norm(error[rows]) / (np.linalg.norm(matrix[rows]) or 1))


def _find_dead(
    measured: Floats, variance: Floats, old: Floats, trusted: Mask
) -> tuple[Mask, Mask, Mask]:
    """Return the dead BPMs, the noisy ones and the dead correctors, by size alone."""

    def judge(measured: Floats, variance: Floats, old: Floats) -> tuple[Mask, Mask]:
        expected = (old**2).sum(axis=1)
        expected[expected == 0] = np.median(expected[expected > 0])
        power = (measured**2 - variance).sum(axis=1) / expected
        spread = np.sqrt(2 * (variance**2).sum(axis=1)) / expected
        noise = variance.sum(axis=1) / expected
        heard = power[noise <= np.median(noise) * MAX_NOISE_RATIO]
        healthy = np.median(heard[heard >= min(DEAD**2 * np.quantile(heard, 0.9), heard.max())])
        noisy = noise > NOISY**2 * np.maximum(healthy, power)
        return ~noisy & (power < DEAD**2 * healthy + DEAD_SIGMAS * spread), noisy

    dead_rows, noisy = judge(measured, variance, old)
    rows = trusted & ~dead_rows & ~noisy
    dead_columns, _ = judge(measured[rows].T, variance[rows].T, old[rows].T)
    return dead_rows, noisy, dead_columns


def _outliers(squares: Floats, used: Mask) -> Mask:
    """Return the elements of rows and columns that fit far worse than the rest."""
    rows, columns = used.any(axis=1), used.any(axis=0)
    bad_rows, bad_columns = np.zeros_like(rows), np.zeros_like(columns)
    if used.any():
        block = squares[np.ix_(rows, columns)]
        usual = max(float(np.median(block)), _MEDIAN_CHI2)
        bad_rows[rows] = np.median(block, axis=1) > OUTLIER * usual * (
            1 + FEW_ELEMENTS / block.shape[1]
        )
        bad_columns[columns] = np.median(block, axis=0) > OUTLIER * usual * (
            1 + FEW_ELEMENTS / len(block)
        )
    return np.asarray(bad_rows[:, None] | bad_columns)


def _excess_share(misfit: Floats, weights: Floats) -> float:
    """Return the share of the misfit's power that is not noise, by James and Stein's 1 - 1 / χ².

    It is 0 if all may be noise.
    """
    used = weights > 0
    freedom = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1
    if freedom < 2:
        return 1.0
    chi2 = float((weights * misfit**2).sum() / freedom)
    return 1 - 1 / chi2 if chi2 > VARIANCE_MARGIN + SIGMAS * np.sqrt(2 / freedom) else 0.0


def _fit_rows(measured: Floats, variance: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Fit each row's gain and misfit, as in `DeviceGains`, where `expected` is not 0."""
    weights = (expected != 0) / variance
    power = (weights * measured**2).sum(axis=1)
    gains = ratio((weights * measured * expected).sum(axis=1), (weights * expected**2).sum(axis=1))
    left = (weights * ((measured - gains[:, None] * expected) ** 2 - variance)).sum(axis=1)
    return np.where(power > 0, gains, np.nan), np.sqrt(ratio(left.clip(0), power))
