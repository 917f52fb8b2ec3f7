"""Explains a measured matrix as the old one with other gains and wiring, as far as that holds.

A gain rests on a whole row or column, so it is far better known than one element. It also leaves
the old matrix's weak modes intact, where noise in the elements would swamp them.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, Mask
from .plant_fit import PlantFit

DEAD = 0.05  # of a healthy device's response
NOISY = 0.3  # a row's noise, over a healthy row
SWAP_LEAVES = 0.25  # devices are swapped if undoing it leaves less than this of their misfit
OUTLIER = 4.0  # a device's squared misfit, over the usual one, beyond which its gain is no help


@dataclass(frozen=True, eq=False)
class Devices:
    """The BPMs, or the excited correctors."""

    gains: Floats
    """Over the old matrix's, with the usual BPM's as 1. Zero if dead, and NaN if not known."""
    source: Indices
    """The old row or column that each now has."""
    dead: Mask
    noisy: Mask
    """Too noisy to measure."""
    misfit: Floats
    """The share of its response that its gain does not explain, beyond the noise."""


@dataclass(frozen=True, eq=False)
class DeviceFit:
    bpms: Devices
    correctors: Devices
    matrix: Floats
    """The best estimate, in mm/A."""
    error: Floats
    """Its elements' standard errors."""
    uncertainty: float
    """Its error's Frobenius norm over its own, at the trusted BPMs."""
    unconstrained_uncertainty: float
    """The same for the matrix as it was measured."""
    gain_uncertainty: float
    """The correctors' gains' relative error, RMS."""
    from_data: float
    """How far the estimate has moved from the fitted gains to the measured elements: 0 to 1."""


def fit_devices(plant: PlantFit, old: Floats, trusted: Mask) -> DeviceFit:
    measured = plant.matrix
    variance = np.maximum(plant.variance, 1e-12 * np.mean(measured[trusted] ** 2))
    dead_rows, noisy, dead_columns = _find_dead(measured, variance, old, trusted)
    rows, columns = ~dead_rows & ~noisy, ~dead_columns
    live = np.outer(rows, columns)
    row_source, column_source = _find_wiring(measured, variance, old, rows, columns)
    old = old[np.ix_(row_source, column_source)]

    # Gains cannot explain some devices. Those must not spoil the others' gains.
    comparable = live & np.outer(old.any(axis=1), old.any(axis=0))
    explained = comparable
    for _ in range(2):
        fitted = _scaled(old, *_gains(measured, old, explained / variance))
        explained = comparable & ~_outliers((measured - fitted) ** 2 / variance, comparable)
    weights = explained / variance
    row_gains, column_gains = _gains(measured, old, weights)
    fitted = _scaled(old, row_gains, column_gains)
    from_data = _excess_share(measured - fitted, weights)
    share = np.where(explained, from_data, 1.0)
    matrix = live * (fitted + share * (measured - fitted))
    matrix[noisy] = (old * column_gains * columns)[noisy]

    # The same fit to a draw of the noise shows what its correlations do to the gains.
    gains_noise = _scaled(old, *_gains(fitted + plant.noise, old, weights)) - fitted
    of_gains = _relative(gains_noise * explained, fitted * explained, trusted)
    common = ((1 - share) * of_gains**2 + plant.scale_error**2) * matrix**2
    error = np.sqrt(live * (share * variance + common))
    error[noisy] = np.nan
    counted = trusted & rows
    along = ((plant.noise * matrix)[counted].sum(axis=0), (matrix**2)[counted].sum(axis=0))
    noise_in_gains = np.sqrt(np.mean((along[0][columns] / along[1][columns]) ** 2))

    by_row = _fit_rows(measured, variance, comparable * old * column_gains)
    by_column = _fit_rows(measured.T, variance.T, (comparable * old).T * row_gains)
    return DeviceFit(
        Devices(np.where(dead_rows, 0, by_row[0]), row_source, dead_rows, noisy, by_row[1]),
        Devices(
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


def _scaled(old: Floats, row_gains: Floats, column_gains: Floats) -> Floats:
    return np.asarray(row_gains[:, None] * old * column_gains)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _find_dead(
    measured: Floats, variance: Floats, old: Floats, trusted: Mask
) -> tuple[Mask, Mask, Mask]:
    """The dead BPMs, the noisy ones and the dead correctors, by size alone."""

    def judge(measured: Floats, variance: Floats, old: Floats) -> tuple[Mask, Mask]:
        expected = (old**2).sum(axis=1)
        expected[expected == 0] = np.median(expected[expected > 0])
        power = (measured**2 - variance).sum(axis=1) / expected
        spread = np.sqrt(2 * (variance**2).sum(axis=1)) / expected
        noise = variance.sum(axis=1) / expected
        heard = power[noise <= np.median(noise) * 100]
        healthy = np.median(heard[heard >= min(DEAD**2 * np.quantile(heard, 0.9), heard.max())])
        noisy = noise > NOISY**2 * np.maximum(healthy, power)
        return ~noisy & (power < DEAD**2 * healthy + 3 * spread), noisy

    dead_rows, noisy = judge(measured, variance, old)
    rows = trusted & ~dead_rows & ~noisy
    dead_columns, _ = judge(measured[rows].T, variance[rows].T, old[rows].T)
    return dead_rows, noisy, dead_columns


def _gains(measured: Floats, old: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The rows' and columns' gains by weighted least squares; 0 where there is no weight."""
    products, squares = weights * measured * old, weights * old**2
    # The products' signs are those of a matrix of rank one, whatever is reversed.
    signs = np.sign(products)
    columns = signs[np.abs(signs).sum(axis=1).argmax()]
    for _ in range(5):
        columns = np.sign(signs.T @ (signs @ columns))
    for _ in range(30):
        rows = _ratio(products @ columns, squares @ columns**2)
        columns = _ratio(rows @ products, rows**2 @ squares)
    known = rows[rows != 0]
    votes = np.sign(known).sum() + np.sign(columns.sum()) / 2  # the columns only break a tie
    usual = np.copysign(np.median(np.abs(known)), votes) if len(known) else 1
    return rows / usual, columns * usual


def _find_wiring(
    measured: Floats, variance: Floats, old: Floats, rows: Mask, columns: Mask
) -> tuple[Indices, Indices]:
    """For each row and each column, the old one whose shape it has.

    The better side's swaps are undone first, as wrong rows spoil every column's match.
    """
    sources = [np.arange(count) for count in old.shape]
    live = [np.flatnonzero(rows & old.any(axis=1)), np.flatnonzero(columns & old.any(axis=0))]
    block = np.ix_(*live)
    measured, variance = measured[block], variance[block]
    for _ in range(6 if measured.size else 0):
        now = old[np.ix_(*sources)][block]
        squares = variance
        for _ in range(2):  # a device that fits badly has little say in the other side's match
            row_root, column_root = (np.median(squares, axis) ** -0.5 for axis in (1, 0))
            row_gains, column_gains = _gains(measured, now, np.outer(row_root, column_root) ** 2)
            squares = variance + (measured - _scaled(now, row_gains, column_gains)) ** 2
        options = [
            _best_order(measured * column_root, now * column_gains * column_root),
            _best_order(measured.T * row_root, now.T * row_gains * row_root),
        ]
        side = int(options[1][0] < options[0][0])
        if options[side][0] >= SWAP_LEAVES:
            break
        sources[side][live[side]] = sources[side][live[side]][options[side][1]]
    return sources[0], sources[1]


def _best_order(measured: Floats, expected: Floats) -> tuple[float, Indices]:
    """An order of the expected rows with only clear swaps, and the least misfit that one leaves."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    a, b = (_ratio(x, np.linalg.norm(x, axis=1, keepdims=True)) for x in (measured, expected))
    misfit = (1 - (a @ b.T) ** 2).clip(1e-10)
    best, order, least = linear_sum_assignment(misfit)[1], np.arange(len(a)), 1.0
    for cycle in cycles(best):
        left = misfit[cycle, best[cycle]].sum() / misfit[cycle, cycle].sum()
        if left < SWAP_LEAVES:
            order[cycle], least = best[cycle], min(least, left)
    return least, order


def cycles(order: Indices) -> list[list[int]]:
    """Those of a permutation, without what stays in place."""
    found, moved = [], set(np.flatnonzero(order != np.arange(len(order))).tolist())
    while moved:
        cycle = [min(moved)]
        while (following := int(order[cycle[-1]])) != cycle[0]:
            cycle.append(following)
        moved -= set(cycle)
        found.append(cycle)
    return found


def _outliers(squares: Floats, used: Mask) -> Mask:
    """The elements of rows and columns that fit far worse than the rest."""
    rows, columns = used.any(axis=1), used.any(axis=0)
    bad_rows, bad_columns = np.zeros_like(rows), np.zeros_like(columns)
    if used.any():
        block = squares[np.ix_(rows, columns)]
        usual = max(float(np.median(block)), 0.455)  # the median square of a standard normal
        bad_rows[rows] = np.median(block, axis=1) > OUTLIER * usual * (1 + 10 / block.shape[1])
        bad_columns[columns] = np.median(block, axis=0) > OUTLIER * usual * (1 + 10 / len(block))
    return np.asarray(bad_rows[:, None] | bad_columns)


def _excess_share(misfit: Floats, weights: Floats) -> float:
    """The share of the misfit's power that is not noise, or 0 if it may all be noise."""
    used = weights > 0
    freedom = used.sum() - used.any(axis=0).sum() - used.any(axis=1).sum() + 1
    if freedom < 2:
        return 1.0
    ratio = float((weights * misfit**2).sum() / freedom)
    return 1 - 1 / ratio if ratio > 1.1 + 4 * np.sqrt(2 / freedom) else 0.0


def _fit_rows(measured: Floats, variance: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Each row's gain and misfit, as in `Devices`, from where something is expected."""
    weights = (expected != 0) / variance
    power = (weights * measured**2).sum(axis=1)
    gains = _ratio((weights * measured * expected).sum(axis=1), (weights * expected**2).sum(axis=1))
    left = (weights * ((measured - gains[:, None] * expected) ** 2 - variance)).sum(axis=1)
    return np.where(power > 0, gains, np.nan), np.sqrt(_ratio(left.clip(0), power))
