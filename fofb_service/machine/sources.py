"""From the keys that name a file to one plane's matrix in it."""

import logging
from pathlib import Path

import numpy as np

from ..arrays import Floats, Indices
from ..config import Plane, PlaneConfig, Source, format_numbers
from ..errors import FofbError
from ..formats import Matrix, read_matrices
from ..formats.matrices.collector import same_name
from ..formats.matrices.matrix import ABSURD, describe_bad
from ..formats.matrices.planes import corrector_columns, find_stacking, rf_column
from ..formats.matrices.plausibility import is_transposed
from ..formats.matrices.units import um_per_hz
from .builtin import BuiltInMatrix, built_in_matrices

log = logging.getLogger(__name__)


class InMemory(str):
    """Stands in for a file's name, and carries the matrix itself."""

    matrix: Matrix


def matrices_in(file: Path | str, variable: str | None = None) -> dict[str, Matrix]:
    """Those of a file or, for a `str`, of the built-in ring of that name."""
    if isinstance(file, InMemory):
        return {"matrix": file.matrix}
    return built_in_matrices(file) if isinstance(file, str) else read_matrices(file, variable)


def choose(matrices: dict[str, Matrix], plane: Plane, variable: str | None) -> str | None:
    """The name of the matrix that has this plane, or None where that is not plain."""
    if variable is not None:
        wanted = [f"{variable}.{plane}", variable]
        return next((name for each in wanted for name in matrices if same_name(name, each)), None)
    if plane in matrices:
        return plane
    likely = [name for name, matrix in matrices.items() if not matrix.aside]
    return likely[0] if len(likely) == 1 and likely[0] not in ("x", "y") else None


def upright(matrix: Matrix, transpose: bool, file: Path | str, remedy: str) -> Matrix:
    """With BPMs as its rows. Raises, with the `remedy`, if its names say that they are not."""
    matrix = matrix.transposed() if transpose else matrix
    if is_transposed(matrix):
        cause = "its names say that its rows are correctors and its columns BPMs"
        if transpose:
            raise FofbError(f"{file} is not to be transposed: after that, {cause}")
        raise FofbError(f"{file} is transposed, as {cause}: {remedy}")
    return matrix


def whole_matrix(source: Source, plane: Plane, key: str) -> Matrix:
    matrices = matrices_in(source.file, source.variable)
    if (name := choose(matrices, plane, source.variable)) is None:
        wanted = (
            f"called {source.variable}" if source.variable else f"that is plainly plane {plane}"
        )
        raise FofbError(
            f"{source.file} holds no matrix {wanted}: set {key}.variable to one of "
            f"{', '.join(matrices)}"
        )
    return upright(matrices[name], source.transpose, source.file, f"set {key}.transpose = true")


def plane_matrix(source: Source, plane: Plane, key: str, table: PlaneConfig) -> Matrix:
    """The rows and columns that the keys name. By default, the plane's BPMs and correctors."""
    whole = whole_matrix(source, plane, key)
    row_count, column_count = whole.values.shape
    rows = indices(source.rows, row_count, f"{key}.rows")
    columns = indices(source.columns, column_count, f"{key}.columns")
    if isinstance(whole, BuiltInMatrix):
        return whole.take(rows, columns)
    correctors, stacking = corrector_columns(whole), find_stacking(whole)
    if (
        source.columns
        and (wrong := np.intersect1d(columns, np.flatnonzero(whole.column_kinds == "label"))).size
    ):
        raise FofbError(
            f"{key}.columns names {format_numbers(wrong + 1)}, but in {source.file} that holds "
            f"labels: its correctors are columns {format_numbers(correctors + 1)}"
        )
    own_rows, own_columns = rows, correctors
    if stacking and stacking.sure:
        own_rows, own_columns = stacking.rows[plane], stacking.columns[plane]
    elif stacking and not (source.rows and source.columns):
        log.warning(
            "%s may hold both planes, with %s: set %s.rows and .columns", source.file, stacking, key
        )

    # `bpms` and `slow` may pick the plane out of the whole matrix themselves, and then count in it.
    picked = table.slow and np.isin(np.subtract(table.slow, 1), own_columns).all()
    if source.columns is None and not (picked and source is table.response):
        columns = own_columns
    picked = table.bpms and np.isin(np.subtract(table.bpms, 1), own_rows).all()
    if source.rows is None and not (picked and (source.columns or table.slow)):
        rows = own_rows
    if stacking and stacking.sure and source.rows and not np.isin(rows, own_rows).all():
        log.warning("%s has %s, but %s.rows names others", source.file, stacking, key)
    return whole.take(rows, columns)


def indices(numbers: tuple[int, ...] | None, count: int, key: str) -> Indices:
    if numbers is None:
        return np.arange(count)
    if beyond := [number for number in numbers if number > count]:
        raise FofbError(f"{key} names {format_numbers(beyond)}, but the matrix has only {count}")
    return np.array(numbers, np.intp) - 1


def dispersion_of(plane: Plane, table: PlaneConfig, response: Matrix) -> Floats | None:
    """In µm/Hz for each BPM, and zero for a dead one."""
    key, given = f"planes.{plane}.dispersion", table.dispersion
    if given is None:
        return response.dispersion if isinstance(response, BuiltInMatrix) else None
    keys = {name: value for name, value in given if value is not None}
    if given.file is None:
        keys = dict(table.response) | {"columns": None, "units": None} | keys
    source = Source(**keys)
    matrix = whole_matrix(source, plane, key)
    rows = indices(source.rows, len(matrix.values), f"{key}.rows")
    if source.rows is None and (stacking := find_stacking(matrix)) and stacking.sure:
        rows = stacking.rows[plane] if len(rows) != len(response.values) else rows
    columns = indices(source.columns, matrix.values.shape[1], f"{key}.columns")
    if source.columns is None and (rf := rf_column(matrix)) is not None:
        columns = np.array([rf])
    matrix = matrix.take(rows, columns[matrix.column_kinds[columns] != "label"])
    if isinstance(matrix, BuiltInMatrix):
        values = matrix.dispersion
    elif min(matrix.values.shape) > 1:
        raise FofbError(f"{source.file} has several columns: set {key}.columns to the RF's")
    else:
        try:
            units = source.units or matrix.rf_units or matrix.units or ""
            values = matrix.values.ravel() * um_per_hz(units)
        except FofbError:
            raise FofbError(
                f"{source.file} does not give the dispersion as a length over a frequency: set "
                f'{key}.units, such as "um/Hz" or "mm/MHz"'
            ) from None
    if len(values) != len(response.values):
        raise FofbError(
            f"{key} has {len(values)} values, but there are {len(response.values)} BPMs"
        )
    values = np.where(response.dead_bpms, 0, values)
    if len(bad := np.flatnonzero(~(np.abs(values) < ABSURD))):
        raise FofbError(f"{key} is {describe_bad(values[bad[0]])} at BPM {bad[0] + 1}")
    return values
