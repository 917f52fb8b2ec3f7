"""Finds the parts of a matrix: its planes, its RF column, and the rows that are no BPMs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Indices, Mask
from ...config import PLANES, Plane, format_numbers
from ..names import plane_marks, without_plane
from .matrix import Matrix
from .text import is_rf_name

# Coupling is the RMS of the two cross blocks over that of the planes' own. Real rings have a few
# per cent, and the halves of one plane are alike, so theirs would be near 1.
SURELY_COUPLING, PERHAPS_COUPLING = 0.15, 0.35
_FEWEST_BPMS, _FEWEST_CORRECTORS = 4, 2
# In SI units an RF column is η / (α f) in m/Hz, which is 1e-8 to 1e-5 of a corrector's in m/rad.
# A corrector that does nothing still has the noise of its measurement, which is more than this.
_RF_SHARE = 1e-4
# The median size of an element, over its column's RMS, is near 0.9 in a response, as in a cosine,
# and above 0.55 even in low-alpha optics. In an inverse it is seldom above 0.3.
_BANDED_MEDIAN = 0.45
_ROUNDING = 1e-9  # of a derivative that is taken by differences


@dataclass(frozen=True, eq=False)
class Stacking:
    """The place of each plane in a matrix that holds both, as rows and columns counted from 0."""

    rows: dict[Plane, Indices]
    columns: dict[Plane, Indices]
    sure: bool

    def describe(self, plane: Plane) -> tuple[str, str]:
        """Return the values of the keys `rows` and `columns` that select a plane."""
        return format_numbers(self.rows[plane] + 1), format_numbers(self.columns[plane] + 1)

    def __str__(self) -> str:
        return ", and ".join(
            "{} in rows {} and columns {}".format(plane, *self.describe(plane)) for plane in PLANES
        )


def rf_column(matrix: Matrix) -> int | None:
    """Return the RF's column: the one so named, or one after the correctors that is unlike them.

    It is unlike them if it is far smaller, or if it is horizontal and follows the vertical ones.
    """
    named = [i for i, name in enumerate(matrix.corrector_names) if is_rf_name(name)]
    if marked := np.flatnonzero(matrix.column_kinds == "rf").tolist() or named:
        return int(marked[-1])
    columns = matrix.corrector_columns
    is_labelled = all(matrix.corrector_names[columns]) or all(matrix.column_kinds[columns])
    if is_labelled or len(columns) <= _FEWEST_CORRECTORS:
        return None
    if (tiny := _tiny_last_column(matrix, columns)) is not None:
        return tiny
    return int(columns[-1]) if _ends_with_x_after_y(matrix, columns) else None


def _tiny_last_column(matrix: Matrix, columns: Indices) -> int | None:
    """Return the last column, or the last of x, if it is tiny and the one before it is not."""
    totals = (_finite(matrix.values) ** 2).sum(axis=0)
    is_tiny = (totals > 0) & (totals < _RF_SHARE**2 * np.median(totals[columns]))
    if not is_tiny[columns].any():
        return None
    last = int(columns[-1])
    if not is_tiny[last] and (blocks := _by_blocks(matrix, columns)):
        last = int(blocks.columns["x"][-1])  # pyAT puts it after x's correctors, even if y's follow
    return last if is_tiny[last] and not is_tiny[last - 1] else None


def _ends_with_x_after_y(matrix: Matrix, columns: Indices) -> bool:
    """Say whether the columns are x's, then y's, and then one more that acts mostly in x."""
    blocks = _by_blocks(matrix, columns[:-1]) or _with_y_unmeasured(matrix, columns[:-1])
    if blocks is None or blocks.columns["x"][-1] > blocks.columns["y"][0]:
        return False
    power = _finite(matrix.values[:, columns[-1]]) ** 2
    return bool(power[blocks.rows["x"]].sum() > power[blocks.rows["y"]].sum())


def bpm_rows(matrix: Matrix) -> Indices:
    """Return the BPMs' rows. The others are labels, or pyAT's sums of the kicks, which are ones."""
    values = _finite(matrix.values)
    ones, zeros = (np.abs(values - each) < _ROUNDING for each in (1, 0))
    sums = (ones | zeros).all(axis=1) & (ones.sum(axis=1) > _FEWEST_CORRECTORS)
    sums &= sums.sum() <= len(PLANES) and (values[~sums] % 1 != 0).any()  # else it is made up
    labels = (matrix.row_kinds == "label") & np.isin(matrix.row_kinds, PLANES).any()
    return np.flatnonzero(~(sums & (matrix.bpm_names == "")) & ~labels)


def corrector_columns(matrix: Matrix) -> Indices:
    """Return the correctors' columns, which are all but the labels and the RF's column."""
    columns = matrix.corrector_columns
    return np.asarray(columns[columns != rf_column(matrix)])


def named_plane(matrix: Matrix) -> Plane | None:
    """Return the plane that a matrix's labels, or most of its devices' names, say that it has."""
    correctors = matrix.corrector_names[corrector_columns(matrix)]
    said = {
        plane
        for marks in (matrix.row_kinds, plane_marks(matrix.bpm_names), plane_marks(correctors))
        for plane in PLANES
        if 2 * (marks == plane).sum() > len(marks)
    }
    return said.pop() if len(said) == 1 else None


def separate_tables(matrix: Matrix) -> list[Indices]:
    """Return the rows of each table, if the matrix looks like several that no heading names.

    They have the same BPMs, and so one length. A sector's BPMs, which some files set apart too,
    are far fewer than the correctors.
    """
    rows, names = np.arange(len(matrix.values)), matrix.bpm_names
    if all(names):
        count = len(names) // len(set(names))
        regular = np.array_equal(names, np.tile(names[: len(set(names))], count))
    else:
        lengths = np.bincount(matrix.row_blocks)
        count, regular = len(lengths), len(set(lengths)) == 1
    large = len(rows) / count >= max(_FEWEST_BPMS, len(matrix.corrector_columns) / 2)
    return np.split(rows, count) if count > 1 and regular and large else []


def find_stacking(matrix: Matrix) -> Stacking | None:
    """Find the two planes in a matrix, or return None if it seems to hold only one.

    The file's labels are tried first, then the devices' names, the empty blocks that weak coupling
    leaves, and the headings.
    """
    columns, rows = corrector_columns(matrix), bpm_rows(matrix)
    found = _by_content(matrix, columns)
    if not found and rf_column(matrix) is not None:
        found = _with_y_unmeasured(matrix, columns)
    found = found or _by_tables(matrix, columns)
    return found and replace(found, rows={p: np.intersect1d(found.rows[p], rows) for p in PLANES})


def _by_tables(matrix: Matrix, columns: Indices) -> Stacking | None:
    """Find a table for each plane, under its own heading or with the same BPMs named for it."""
    by_heading = set(matrix.row_kinds) == set(PLANES)
    marks = matrix.row_kinds if by_heading else plane_marks(matrix.bpm_names)
    rows = {plane: np.flatnonzero(marks == plane) for plane in PLANES}
    names = [sorted(without_plane(matrix.bpm_names[rows[plane]])) for plane in PLANES]
    if by_heading or (all(marks) and names[0] == names[1]):
        return Stacking(rows, dict.fromkeys(PLANES, columns), sure=True)
    return None


def _by_content(matrix: Matrix, columns: Indices) -> Stacking | None:
    labelled = _by_kinds(matrix.row_kinds, matrix.column_kinds[columns], columns)
    if labelled:
        return labelled
    row_marks = plane_marks(matrix.bpm_names)
    column_marks = plane_marks(matrix.corrector_names[columns])
    named = _by_kinds(row_marks, column_marks, columns)
    if named and all(row_marks) and all(column_marks) and _agrees(matrix, named):
        return named
    blocks = _by_blocks(matrix, columns)
    if blocks is None:
        return None
    first_rows, first_columns = blocks.rows["x"], np.isin(columns, blocks.columns["x"])
    hints = [*row_marks[first_rows], *column_marks[first_columns]]
    if set(matrix.row_kinds) == set(PLANES):
        hints += list(matrix.row_kinds[first_rows])
    if hints.count("y") > hints.count("x"):  # x usually comes first, but not here
        return Stacking(_exchanged(blocks.rows), _exchanged(blocks.columns), blocks.sure)
    return blocks


def _agrees(matrix: Matrix, stacking: Stacking) -> bool:
    """Say whether each device acts mostly in its named plane, as a letter in a name can mislead."""
    own = np.zeros(matrix.values.shape, bool)
    for plane in PLANES:
        own[np.ix_(stacking.rows[plane], stacking.columns[plane])] = True
    columns = np.concatenate(list(stacking.columns.values()))
    size = np.abs(_finite(matrix.values))
    balance = np.where(own, size, -size)[:, columns]
    return bool((balance.sum(axis=0) >= 0).all() and (balance.sum(axis=1) >= 0).all())


def _exchanged(parts: dict[Plane, Indices]) -> dict[Plane, Indices]:
    return {"x": parts["y"], "y": parts["x"]}


def _finite(values: Floats) -> Floats:
    """Return the values with zero for NaN and infinity, clipped so that they are safe to square."""
    return np.asarray(np.nan_to_num(values, posinf=0, neginf=0).clip(-1e100, 1e100))


def _with_y_unmeasured(matrix: Matrix, columns: Indices) -> Stacking | None:
    """Find the planes where y is empty: the second half of the rows, and the last columns."""
    live, (half, odd) = _finite(matrix.values[:, columns]) != 0, divmod(len(matrix.values), 2)
    if odd or half < _FEWEST_BPMS or live[half:].any() or not live.any():
        return None
    x, y = np.split(columns, [np.flatnonzero(live.any(axis=0))[-1] + 1])
    if min(len(x), len(y)) < _FEWEST_CORRECTORS:
        return None
    rows = np.arange(half)
    return Stacking({"x": rows, "y": half + rows}, {"x": x, "y": y}, sure=True)


def _by_kinds(rows: NDArray[np.str_], kinds: NDArray[np.str_], columns: Indices) -> Stacking | None:
    found = Stacking(
        {plane: np.flatnonzero(rows == plane) for plane in PLANES},
        {plane: columns[kinds == plane] for plane in PLANES},
        sure=True,
    )
    return found if all(map(len, [*found.rows.values(), *found.columns.values()])) else None


def _by_blocks(matrix: Matrix, columns: Indices) -> Stacking | None:
    """Find the planes by the two nearly empty blocks that weak coupling leaves.

    The plane of the first row is called x. An inverse is large only near its diagonal, so its
    corners are nearly empty too. But so are most of its other elements, which tells it apart.
    """
    values = _finite(matrix.values[:, columns])
    live = np.asarray(values.any(axis=0))
    if len(values) < 2 * _FEWEST_BPMS or len(columns) < 2 * _FEWEST_CORRECTORS or not live.any():
        return None
    first_rows, first_live, coupling = _least_coupled_split(values[:, live])
    if coupling > PERHAPS_COUPLING:
        return None
    first = _with_dead(first_live, live)
    x, y = values[first_rows][:, first], values[~first_rows][:, ~first]
    if np.array_equal(x, y) or not (_is_full(x) and _is_full(y)):  # made up, and no ring's planes
        return None
    if _median_share(x, y) < _BANDED_MEDIAN:
        return None
    return Stacking(
        {"x": np.flatnonzero(first_rows), "y": np.flatnonzero(~first_rows)},
        {"x": columns[first], "y": columns[~first]},
        sure=coupling < SURELY_COUPLING and not _dead_at_a_boundary(first, live),
    )


def _least_coupled_split(values: Floats) -> tuple[Mask, Mask, float]:
    """Try the rows in two runs, and in alternation, and return the split with the least coupling.

    The result is the first plane's rows, its columns, and the coupling. No column may be all zeros.
    """
    count, power = len(values), values**2
    power /= np.maximum(power.sum(axis=0), 1e-300)
    # Dead BPMs at the boundary leave it open, and the even split is then the likely one.
    cuts = sorted(range(_FEWEST_BPMS, count - _FEWEST_BPMS + 1), key=lambda n: abs(2 * n - count))
    choices = [np.arange(count) < cut for cut in cuts] + [np.arange(count) % 2 == 0]
    shares = np.vstack([power.cumsum(axis=0)[np.array(cuts) - 1], power[::2].sum(axis=0)])
    crossed = np.minimum(shares, 1 - shares).mean(axis=1).round(12)
    fewer = np.minimum((shares > 0.5).sum(axis=1), (shares <= 0.5).sum(axis=1))
    crossed[fewer < _FEWEST_CORRECTORS] = 0.5
    best = int(crossed.argmin())
    coupling = float(np.sqrt(max(crossed[best], 0) / (1 - crossed[best])))
    return choices[best], shares[best] > 0.5, coupling


def _with_dead(first: Mask, live: Mask) -> Mask:
    """Extend a mask over the live correctors to all. A dead one goes with the one before it."""
    return np.asarray(first[np.maximum(np.cumsum(live) - 1, 0)])


def _dead_at_a_boundary(first: Mask, live: Mask) -> bool:
    """Say whether a dead corrector lies between the planes, where it could belong to either."""
    return bool((~live[:-1] & (first[:-1] != first[1:])).any())


def _is_full(block: Floats) -> bool:
    """Say whether few elements are zero, as every corrector moves the orbit all round a ring."""
    return bool((np.abs(block) > 0.01 * np.sqrt((block**2).mean())).mean() > 0.6)


def _median_share(*blocks: Floats) -> float:
    """Return the median size of the live devices' elements, each over the RMS of its column."""
    shares = []
    for block in map(np.abs, blocks):
        live = block[np.ix_(block.any(axis=1), block.any(axis=0))]
        shares.append((live / np.maximum(np.sqrt((live**2).mean(axis=0)), 1e-300)).ravel())
    return float(np.median(np.concatenate(shares)))
