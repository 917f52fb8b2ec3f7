"""Finds the two planes, and any RF column, in a matrix that holds both."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Indices, Mask
from ...config import PLANES, Plane, format_numbers
from .matrix import Matrix
from .table_columns import is_rf_name

# Coupling is the RMS of the two cross blocks over that of the planes' own. Real rings have a few
# per cent, and the halves of one plane are alike, so theirs would be near 1.
SURELY_COUPLING, PERHAPS_COUPLING = 0.15, 0.35
_FEWEST_BPMS, _FEWEST_CORRECTORS = 4, 2
_MARKS = {
    "x": re.compile(r"(?i)(?:(?<![a-z])(?:hcm|ch|cx|kh|hstr|hcor|bpm[hx]|[hx])(?![a-z])|\d[hx]$)"),
    "y": re.compile(r"(?i)(?:(?<![a-z])(?:vcm|cv|cy|kv|vstr|vcor|bpm[vy]|[vy])(?![a-z])|\d[vy]$)"),
}


@dataclass(frozen=True, eq=False)
class Stacking:
    """Zero-based rows and columns of the whole matrix."""

    rows: dict[Plane, Indices]
    columns: dict[Plane, Indices]
    sure: bool

    def describe(self, plane: Plane) -> tuple[str, str]:
        """The values of the keys `rows` and `columns`."""
        return format_numbers(self.rows[plane] + 1), format_numbers(self.columns[plane] + 1)

    def __str__(self) -> str:
        return ", and ".join(
            "{} in rows {} and columns {}".format(plane, *self.describe(plane)) for plane in PLANES
        )


def rf_column(matrix: Matrix) -> int | None:
    """The one that the file calls so, or an extra horizontal one after both planes' correctors."""
    named = [i for i, name in enumerate(matrix.corrector_names) if is_rf_name(name)]
    if marked := np.flatnonzero(matrix.column_kinds == "rf").tolist() or named:
        return int(marked[-1])
    columns = matrix.corrector_columns
    if all(matrix.corrector_names[columns]) or all(matrix.column_kinds[columns]):
        return None
    blocks = _by_blocks(matrix, columns[:-1])
    if blocks is None or blocks.columns["x"][-1] > blocks.columns["y"][0]:
        return None
    power = np.nan_to_num(matrix.values[:, columns[-1]], posinf=0, neginf=0) ** 2
    return (
        int(columns[-1]) if power[blocks.rows["x"]].sum() > power[blocks.rows["y"]].sum() else None
    )


def corrector_columns(matrix: Matrix) -> Indices:
    """All but the labels and the RF column."""
    columns = matrix.corrector_columns
    return np.asarray(columns[columns != rf_column(matrix)])


def find_stacking(matrix: Matrix) -> Stacking | None:
    """By the file's labels, by the devices' names, or by the blocks that coupling leaves."""
    columns = corrector_columns(matrix)
    labelled = _by_kinds(matrix.row_kinds, matrix.column_kinds[columns], columns)
    if labelled:
        return labelled
    row_marks, column_marks = _marks(matrix.bpm_names), _marks(matrix.corrector_names[columns])
    named = _by_kinds(row_marks, column_marks, columns)
    if named and all(row_marks) and all(column_marks) and _agrees(matrix, named):
        return named
    blocks = _by_blocks(matrix, columns)
    if blocks is None:
        return None
    first_rows, first_columns = blocks.rows["x"], np.isin(columns, blocks.columns["x"])
    hints = [*row_marks[first_rows], *column_marks[first_columns]]
    if hints.count("y") > hints.count("x"):  # x usually comes first, but not here
        return Stacking(_exchanged(blocks.rows), _exchanged(blocks.columns), blocks.sure)
    return blocks


def _agrees(matrix: Matrix, stacking: Stacking) -> bool:
    """A letter in a name can mislead, so no device may act mostly in the other plane."""
    own = np.zeros(matrix.values.shape, bool)
    for plane in PLANES:
        own[np.ix_(stacking.rows[plane], stacking.columns[plane])] = True
    columns = np.concatenate(list(stacking.columns.values()))
    size = np.abs(np.nan_to_num(matrix.values, posinf=0, neginf=0))
    balance = np.where(own, size, -size)[:, columns]
    return bool((balance.sum(axis=0) >= 0).all() and (balance.sum(axis=1) >= 0).all())


def _exchanged(parts: dict[Plane, Indices]) -> dict[Plane, Indices]:
    return {"x": parts["y"], "y": parts["x"]}


def _marks(names: NDArray[np.str_]) -> NDArray[np.str_]:
    """The plane that each name plainly says, or nothing."""
    found = [[plane for plane, mark in _MARKS.items() if mark.search(name)] for name in names]
    return np.array([planes[0] if len(planes) == 1 else "" for planes in found], str)


def _by_kinds(rows: NDArray[np.str_], kinds: NDArray[np.str_], columns: Indices) -> Stacking | None:
    found = Stacking(
        {plane: np.flatnonzero(rows == plane) for plane in PLANES},
        {plane: columns[kinds == plane] for plane in PLANES},
        sure=True,
    )
    return found if all(map(len, [*found.rows.values(), *found.columns.values()])) else None


def _by_blocks(matrix: Matrix, columns: Indices) -> Stacking | None:
    """Tries the rows in two runs, and in alternation. The plane of the first row is called x."""
    count = len(matrix.values)
    if count < 2 * _FEWEST_BPMS or len(columns) < 2 * _FEWEST_CORRECTORS:
        return None
    values = np.nan_to_num(matrix.values[:, columns], posinf=0, neginf=0).clip(-1e100, 1e100)
    live = np.asarray(values.any(axis=0))
    if not live.any():
        return None
    power = values[:, live] ** 2
    power /= np.maximum(power.sum(axis=0), 1e-300)
    # Dead BPMs at the boundary leave it open, and the even split is then the likely one.
    cuts = sorted(range(_FEWEST_BPMS, count - _FEWEST_BPMS + 1), key=lambda n: abs(2 * n - count))
    choices = [np.arange(count) < cut for cut in cuts] + [np.arange(count) % 2 == 0]
    shares = np.vstack([power.cumsum(axis=0)[np.array(cuts) - 1], power[::2].sum(axis=0)])
    crossed = np.minimum(shares, 1 - shares).mean(axis=1).round(12)
    fewer = np.minimum((shares > 0.5).sum(axis=1), (shares <= 0.5).sum(axis=1))
    crossed[fewer < _FEWEST_CORRECTORS] = 0.5
    best = int(crossed.argmin())
    coupling = np.sqrt(max(crossed[best], 0) / (1 - crossed[best]))
    if coupling > PERHAPS_COUPLING:
        return None

    first_rows, first = choices[best], _with_dead(shares[best] > 0.5, live)
    x, y = values[first_rows][:, first], values[~first_rows][:, ~first]
    if np.array_equal(x, y) or not (_is_full(x) and _is_full(y)):  # made up, and no ring's planes
        return None
    return Stacking(
        {"x": np.flatnonzero(first_rows), "y": np.flatnonzero(~first_rows)},
        {"x": columns[first], "y": columns[~first]},
        sure=bool(coupling < SURELY_COUPLING and not _dead_at_a_boundary(first, live)),
    )


def _with_dead(first: Mask, live: Mask) -> Mask:
    """A dead corrector is counted with the live one before it."""
    return np.asarray(first[np.maximum(np.cumsum(live) - 1, 0)])


def _dead_at_a_boundary(first: Mask, live: Mask) -> bool:
    """Such a corrector could be of either plane, and would shift the numbers of the rest."""
    return bool((~live[:-1] & (first[:-1] != first[1:])).any())


def _is_full(block: Floats) -> bool:
    """Every corrector moves the orbit all round a ring."""
    return bool((np.abs(block) > 0.01 * np.sqrt((block**2).mean())).mean() > 0.6)
