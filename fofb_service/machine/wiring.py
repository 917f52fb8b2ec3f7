"""Explains one matrix of a ring as another with other gains, and with devices swapped."""

import numpy as np

from ..arrays import Floats, Indices, Mask

MAX_SWAP_RESIDUAL = 0.25  # devices are swapped if undoing it leaves less than this of their misfit
_MOST_SWEEPS, _SETTLED = 30, 1e-9  # of alternating least squares
_MOST_ROUNDS = 6  # of undoing swaps, each on one side


def scaled(old: Floats, row_gains: Floats, column_gains: Floats) -> Floats:
    return np.asarray(row_gains[:, None] * old * column_gains)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Return `top` / `bottom`, with 0 wherever `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def rank_one_gains(measured: Floats, old: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Fit the rows' and columns' gains by alternating least squares.

    A gain is 0 where there is no weight.
    """
    products, squares = weights * measured * old, weights * old**2
    # The products' signs are those of a matrix of rank one, whatever is reversed.
    signs = np.sign(products)
    columns = signs[np.abs(signs).sum(axis=1).argmax()]
    for _ in range(5):
        columns = np.sign(signs.T @ (signs @ columns))
    for _ in range(_MOST_SWEEPS):
        rows = ratio(products @ columns, squares @ columns**2)
        before, columns = columns, ratio(rows @ products, rows**2 @ squares)
        if np.abs(columns - before).max() < _SETTLED:
            break
    known = rows[rows != 0]
    votes = np.sign(known).sum() + np.sign(columns.sum()) / 2  # the columns only break a tie
    usual = np.copysign(np.median(np.abs(known)), votes) if len(known) else 1
    return rows / usual, columns * usual


def find_wiring(
    measured: Floats, variance: Floats, old: Floats, rows: Mask, columns: Mask
) -> tuple[Indices, Indices]:
    """Return, for each measured row and each measured column, the old one whose shape it has.

    The better side's swaps are undone first, as wrong rows spoil every column's match.
    """
    sources = [np.arange(count) for count in old.shape]
    live = [np.flatnonzero(rows & old.any(axis=1)), np.flatnonzero(columns & old.any(axis=0))]
    block = np.ix_(*live)
    measured, variance = measured[block], variance[block]
    for _ in range(_MOST_ROUNDS if measured.size else 0):
        now = old[np.ix_(*sources)][block]
        squares = variance
        for _ in range(2):  # a device that fits badly has little weight in the other side's match
            row_root, column_root = (np.median(squares, axis) ** -0.5 for axis in (1, 0))
            row_gains, column_gains = rank_one_gains(
                measured, now, np.outer(row_root, column_root) ** 2
            )
            squares = variance + (measured - scaled(now, row_gains, column_gains)) ** 2
        options = [
            _best_order(measured * column_root, now * column_gains * column_root),
            _best_order(measured.T * row_root, now.T * row_gains * row_root),
        ]
        side = int(options[1][0] < options[0][0])
        if options[side][0] >= MAX_SWAP_RESIDUAL:
            break
        sources[side][live[side]] = sources[side][live[side]][options[side][1]]
    return sources[0], sources[1]


def _best_order(measured: Floats, expected: Floats) -> tuple[float, Indices]:
    """Match the measured rows to the expected ones, allowing only clear swaps.

    Returns the least fraction of its misfit that any swap leaves, and the order of the expected
    rows.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    a, b = (ratio(x, np.linalg.norm(x, axis=1, keepdims=True)) for x in (measured, expected))
    misfit = (1 - (a @ b.T) ** 2).clip(1e-10)
    best, order, least = linear_sum_assignment(misfit)[1], np.arange(len(a)), 1.0
    for cycle in cycles(best):
        left = misfit[cycle, best[cycle]].sum() / misfit[cycle, cycle].sum()
        if left < MAX_SWAP_RESIDUAL:
            order[cycle], least = best[cycle], min(least, left)
    return least, order


def cycles(order: Indices) -> list[list[int]]:
    """Return the cycles of a permutation, without the elements that stay in place."""
    found, moved = [], set(np.flatnonzero(order != np.arange(len(order))).tolist())
    while moved:
        cycle = [min(moved)]
        while (following := int(order[cycle[-1]])) != cycle[0]:
            cycle.append(following)
        moved -= set(cycle)
        found.append(cycle)
    return found
