"""Finds one plane's matrix, or its dispersion, in the file that the configuration's keys name."""

import logging
from pathlib import Path

import numpy as np

from ..arrays import Floats, Indices
from ..config import Plane, PlaneConfig, Source, format_numbers
from ..errors import FofbError
from ..formats import ABSURD, Matrix, describe_bad, read_matrices
from ..formats.matrices.dispersion import dispersion_warnings, in_um_per_hz
from ..formats.matrices.planes import (
    bpm_rows,
    corrector_columns,
    find_stacking,
    named_plane,
    rf_column,
    separate_tables,
)
from ..formats.matrices.plausibility import is_transposed
from ..formats.names import printable, same_path, some, without_plane
from .builtin import BuiltInMatrix, built_in_matrices
from .names import order_like

log = logging.getLogger(__name__)


def matrices_in(file: Path | str, variable: str | None = None) -> dict[str, Matrix]:
    """Return the matrices in a file or, for a `str`, in the built-in ring of that name."""
    return built_in_matrices(file) if isinstance(file, str) else read_matrices(file, variable)


def choose(matrices: dict[str, Matrix], plane: Plane, variable: str | None) -> str | None:
    """Return the name of the matrix that has this plane, or None where that is not plain."""
    if variable is not None:
        wanted = [f"{variable}.{plane}", variable]
        return next((name for each in wanted for name in matrices if same_path(name, each)), None)
    if plane in matrices:
        return plane
    likely = [name for name, matrix in matrices.items() if not matrix.aside]
    likely = [name for name in likely if not matrices[name].is_orbit] or likely
    if len(likely) > 1:
        likely = [name for name in likely if named_plane(matrices[name]) == plane]
    return likely[0] if len(likely) == 1 and likely[0] not in ("x", "y") else None


def upright(matrix: Matrix, transpose: bool, file: Path | str, remedy: str) -> Matrix:
    """Return the matrix with BPMs as its rows.

    Raises, with `remedy`, if its names say otherwise.
    """
    matrix = matrix.transposed() if transpose else matrix
    if is_transposed(matrix):
        cause = "its names say that its rows are correctors and its columns BPMs"
        if transpose:
            raise FofbError(f"{file} is not to be transposed: after that, {cause}")
        raise FofbError(f"{file} is transposed, as {cause}: {remedy}")
    return matrix


def named_array(source: Source, plane: Plane, key: str, array: Matrix | None = None) -> Matrix:
    """Return the array that `source` names. One that is in memory already is given as `array`."""
    matrices = {"matrix": array} if array else matrices_in(source.file, source.variable)
    if (name := choose(matrices, plane, source.variable)) is None:
        if source.variable is None and set(matrices) == {"x", "y"} - {plane}:
            raise FofbError(f"{source.file} has no plane {plane}")
        wanted = (
            f"called {source.variable}" if source.variable else f"that is plainly plane {plane}"
        )
        raise FofbError(
            f"{source.file} holds no matrix {wanted}: set {key}.variable to one of "
            f"{printable(some(matrices, 40))}"
        )
    check_is_no_orbit(matrices[name], source.file)
    return matrices[name]


def plane_matrix(
    source: Source, plane: Plane, key: str, table: PlaneConfig, array: Matrix | None = None
) -> Matrix:
    """Return the rows and columns that the keys name.

    By default, those are the plane's BPMs and correctors.
    """
    whole = named_array(source, plane, key, array)
    whole = upright(whole, source.transpose, source.file, f"set {key}.transpose = true")
    row_count, column_count = whole.values.shape
    rows = indices(source.rows, row_count, f"{key}.rows")
    columns = indices(source.columns, column_count, f"{key}.columns")
    if isinstance(whole, BuiltInMatrix):
        return whole.take(rows, columns)
    check_is_response(whole, source.file)
    correctors, stacking = corrector_columns(whole), find_stacking(whole)
    if (
        source.columns
        and (wrong := np.intersect1d(columns, np.flatnonzero(whole.column_kinds == "label"))).size
    ):
        raise FofbError(
            f"{key}.columns names {format_numbers(wrong + 1)}, but in {source.file} that holds "
            f"labels: its correctors are columns {format_numbers(correctors + 1)}"
        )
    own_rows, own_columns = bpm_rows(whole), correctors
    if stacking and stacking.sure:
        own_rows, own_columns = stacking.rows[plane], stacking.columns[plane]
    elif stacking and not (source.rows and source.columns):
        log.warning(
            "%s may hold both planes, with %s: set %s.rows and .columns", source.file, stacking, key
        )
    elif not (stacking or source.rows or table.bpms):
        check_is_one_table(whole, source.file, f"set {key}.rows")

    # `bpms` and `slow` may pick the plane out of the whole matrix themselves, and then count in it.
    picked = table.slow and np.isin(np.subtract(table.slow, 1), own_columns).all()
    if source.columns is None and not (picked and source is table.response):
        columns = own_columns
    picked = table.bpms and np.isin(np.subtract(table.bpms, 1), own_rows).all()
    shares_columns = stacking and len(own_columns) == len(correctors)
    if source.rows is None and not (picked and (source.columns or table.slow or shares_columns)):
        rows = own_rows
    if stacking and stacking.sure and source.rows and not np.isin(rows, own_rows).all():
        log.warning("%s has %s, but %s.rows names others", source.file, stacking, key)
    if not stacking:
        _warn_of_left_out(whole, source, rows, columns)
    return whole.take(rows, columns)


def _warn_of_left_out(whole: Matrix, source: Source, rows: Indices, columns: Indices) -> None:
    """Warn of any row or column that is left out for its values alone."""
    rf, file = None if source.columns else rf_column(whole), source.file
    if rf and rf not in columns and not (whole.corrector_names[rf] or whole.column_kinds[rf]):
        log.warning("%s: column %d is taken as the RF's, and as no corrector", file, rf + 1)
    unlabelled = np.flatnonzero((whole.row_kinds != "label") & (source.rows is None))
    for row in np.setdiff1d(unlabelled, [*rows, *bpm_rows(whole)]):
        log.warning("%s: row %d is taken as the sum of the kicks, and as no BPM", file, row + 1)


def check_is_no_orbit(matrix: Matrix, file: Path | str) -> None:
    if matrix.is_orbit:
        raise FofbError(
            f"{file} holds an orbit, as its struct has no Actuator: it is neither a response to "
            "the correctors nor a dispersion"
        )


def check_is_response(matrix: Matrix, file: Path | str) -> None:
    check_is_no_orbit(matrix, file)
    if not len(corrector_columns(matrix)):
        raise FofbError(f"{file} is a dispersion, but the response to the correctors is needed")


def check_is_one_table(matrix: Matrix, file: Path | str, remedy: str) -> None:
    if tables := separate_tables(matrix):
        parts = some(format_numbers(rows + 1) for rows in tables)
        raise FofbError(
            f"{file} seems to hold {len(tables)} tables, in rows {parts}: {remedy} to this "
            "plane's, or to all of them if they are one matrix"
        )


def indices(numbers: tuple[int, ...] | None, count: int, key: str) -> Indices:
    if numbers is None:
        return np.arange(count)
    if beyond := [number for number in numbers if number > count]:
        raise FofbError(f"{key} names {format_numbers(beyond)}, but the matrix has only {count}")
    return np.array(numbers, np.intp) - 1


def dispersion_of(
    plane: Plane, table: PlaneConfig, response: Matrix, array: Matrix | None = None
) -> tuple[Floats | None, list[str]]:
    """Return the dispersion in µm/Hz at each BPM of `response`, and any warnings.

    A dead BPM gets zero.

    `array` is what the keys name, if that is in memory already.
    """
    key, given = f"planes.{plane}.dispersion", table.dispersion
    if given is None:
        return response.dispersion if isinstance(response, BuiltInMatrix) else None, []
    place = {name: getattr(given, name) for name in ("file", "variable", "rows", "columns")}
    keys = {name: value for name, value in place.items() if value is not None}
    if given.file is None:
        keys = dict(table.response) | {"columns": None} | keys
    source = Source(**keys)
    whole = named_array(source, plane, key, array)
    vector = _vector(whole, source, plane, key, len(response.values))
    rows, warnings = _paired(vector, response, plane, source)
    if isinstance(vector, BuiltInMatrix):
        values = vector.dispersion
    else:
        try:
            values = in_um_per_hz(vector, given.units, given.momentum_compaction, given.rf_hz)
        except FofbError as error:
            raise FofbError(f"{key}, from {source.file}: {error}") from error
    values = np.where(response.dead_bpms, 0, values[rows]) * (-1 if given.negate else 1)
    if len(bad := np.flatnonzero(~(np.abs(values) < ABSURD))):
        raise FofbError(f"{key} is {describe_bad(values[bad[0]])} at BPM {bad[0] + 1}")
    if (named := named_plane(vector)) not in (None, plane):
        warnings.append(f"its names say that it is of plane {named}")
    elif plane == "x" and not isinstance(vector, BuiltInMatrix):
        warnings += dispersion_warnings(
            values, given.momentum_compaction or vector.momentum_compaction
        )
    return values, [f"the dispersion in {source.file}: {each}" for each in warnings]


def _vector(whole: Matrix, source: Source, plane: Plane, key: str, bpms: int) -> Matrix:
    """Return this plane's part of the dispersion in `whole`, as a matrix of one column."""
    is_row = len(whole.values) == 1 < bpms and source.rows != (1,)
    if source.transpose or is_row or is_transposed(whole):
        whole = whole.transposed()
    rows = indices(source.rows, len(whole.values), f"{key}.rows")
    if source.rows is None and len(rows) != bpms:
        stacking = find_stacking(whole)
        rows = stacking.rows[plane] if stacking and stacking.sure else bpm_rows(whole)
    columns = indices(source.columns, whole.values.shape[1], f"{key}.columns")
    if source.columns is None and len(rows) > 1 and (rf := rf_column(whole)) is not None:
        columns = np.array([rf])
    part = whole.take(rows, columns[whole.column_kinds[columns] != "label"])
    if isinstance(part, BuiltInMatrix) or part.values.shape[1] == 1:
        return part
    if len(part.values) == 1:
        return part.transposed()
    along = "rows" if part.values.shape[1] == bpms != len(part.values) else "columns"
    raise FofbError(f"{source.file} has several {along}: set {key}.{along} to the RF's")


def _paired(
    vector: Matrix, response: Matrix, plane: Plane, source: Source
) -> tuple[Indices, list[str]]:
    """Return the vector's row for each BPM of the response.

    If it names them, it may have others too.
    """
    names, known = without_plane(vector.bpm_names), without_plane(response.bpm_names)
    count, places = len(known), {name: row for row, name in enumerate(names)}
    is_named = all(known) and len(places) == len(names)
    if is_named and np.isin(known[~response.dead_bpms], names).all():
        return np.array([places.get(name, 0) for name in known]), []  # a dead one is set to zero
    if len(names) != count:
        key, first = f"planes.{plane}.dispersion", 1 + count * (plane == "y")
        stacked = f': if they are x and then y, set {key}.rows = "{first}-{first + count - 1}"'
        advice = stacked if len(names) == 2 * count else f": set {key}.rows to theirs"
        cause = f"{key} has {len(names)} values, but there are {count} BPMs"
        raise FofbError(cause + advice * (len(names) > count))
    order, warning = order_like(names, known, "BPM", str(source.file))
    return order, [warning] if warning else []
