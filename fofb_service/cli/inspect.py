"""`fofb inspect`: what a matrix file holds."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Indices
from ..config import PLANES, format_numbers
from ..errors import FofbError
from ..formats import Matrix, describe_bad
from ..formats.matrices.dispersion import in_um_per_hz, stated_units
from ..formats.matrices.planes import (
    bpm_rows,
    corrector_columns,
    find_stacking,
    named_plane,
    rf_column,
    separate_tables,
)
from ..formats.matrices.plausibility import matrix_warnings
from ..formats.names import printable, some
from ..formats.units import Units, parse_units, size_in
from ..machine import matrices_in
from ..machine.sources import choose, upright
from .common import Arguments, show

log = logging.getLogger(__name__)


def matrices_named(file: str, variable: str | None) -> dict[str, Matrix]:
    return matrices_in(file if file.startswith("model:") else Path(file), variable)


def inspect(arguments: Arguments) -> None:
    """Describe each matrix that a file holds.

    For each matrix, the command gives its `kind`, `shape`, `norm`, `condition`, `units`,
    `dead_bpms` and `dead_correctors`. The norm and the condition number leave out the dead devices.
    A matrix that holds both planes is followed by an entry for `x` and one for `y`.

    The `kind` is `response`, `dispersion` or `orbit`. It is `vector` for a list of lengths that
    could be either a dispersion or an orbit. The range of a dispersion is given in µm/Hz.
    """
    file, results, lines, refusals = arguments.file, {}, [], []
    matrices = matrices_named(file, arguments.variable)
    if arguments.variable and not any(choose(matrices, p, arguments.variable) for p in PLANES):
        raise FofbError(
            f"{file} holds no matrix called {arguments.variable}: it has {some(matrices, 40)}"
        )
    has_planes = {"x", "y"} & set(matrices)
    for name, whole in matrices.items():
        try:
            if _kind(whole) == "response":
                whole = upright(whole, arguments.transpose, file, "give --transpose")
            is_main = not has_planes and choose(matrices, "x", arguments.variable) == name
            for key, (matrix, remarks) in _with_planes(name, whole, is_main).items():
                results[key] = _facts(file, key, matrix)
                lines += _describe(printable(key), matrix, results[key])
                lines += [f"   {each}" for each in remarks]
        except FofbError as error:  # one bad array need not hide the rest
            refusals.append(error)
    if not results:
        raise refusals[0]
    for refusal in refusals:
        log.warning("%s", printable(str(refusal)))
    show(arguments, results, lines)


def _with_planes(name: str, whole: Matrix, is_main: bool) -> dict[str, tuple[Matrix, list[str]]]:
    """Return the matrix and, if it holds both planes or several tables, each part, with remarks."""
    rows, columns = bpm_rows(whole), corrector_columns(whole)
    unlabelled = np.flatnonzero(whole.column_kinds != "label")
    if (kind := _kind(whole)) != "response":
        vector = whole.take(rows, unlabelled)
        return {name: (vector, _about_vector(vector, kind))}
    remarks, stacking = _about_other_parts(whole, rows, unlabelled), find_stacking(whole)
    if stacking is None and (tables := separate_tables(whole)):
        return {
            f"{name}{n}": (whole.take(own, columns), [f"rows {format_numbers(own + 1)} of {name}"])
            for n, own in enumerate(tables, 1)
        }
    if stacking is None:
        matrix = whole.take(rows, columns)
        remarks += [f"its names say plane {plane}"] if (plane := named_plane(matrix)) else []
        return {name: (matrix, remarks + _warnings(matrix))}
    remarks.append(f"it {'holds' if stacking.sure else 'may hold'} both planes: {stacking}")
    found = {name: (whole.take(rows, unlabelled), remarks)}
    if not stacking.sure or (whole.aside and not is_main):
        return found
    parts = {p: whole.take(stacking.rows[p], stacking.columns[p]) for p in PLANES}
    planes = {
        plane if is_main else f"{name}.{plane}": (matrix, _warnings(matrix))
        for plane, matrix in parts.items()
        if not matrix.dead_bpms.all()
    }
    is_two_tables = len(stacking.columns["x"]) == len(columns)  # which make no one matrix
    return planes if is_two_tables else found | planes


def _about_other_parts(whole: Matrix, rows: Indices, unlabelled: Indices) -> list[str]:
    """Name the RF's column, and the rows and columns that are no BPMs and no correctors."""
    rf = rf_column(whole)
    remarks = [f"column {rf + 1} is the RF's"] if rf is not None else []
    for what, kept, count in zip(
        ("BPM's: row", "corrector's: column"), (rows, unlabelled), whole.values.shape, strict=True
    ):
        if len(kept) < count:
            left_out = format_numbers(np.setdiff1d(range(count), kept) + 1)
            remarks.append(f"left out as no {what} {left_out}")
    return remarks


def _kind(matrix: Matrix) -> str:
    """Return `response`, `dispersion` or `orbit`, or `vector` if it could be either of the last."""
    if matrix.is_orbit:
        return "orbit"
    if not len(corrector_columns(matrix)):
        return "dispersion"
    is_vector = len(matrix.values) == 1 or len(matrix.corrector_columns) == 1
    if is_vector and (units := stated_units(matrix)):
        return "vector" if size_in("m", units) else "dispersion"
    return "response"


def _about_vector(vector: Matrix, kind: str) -> list[str]:
    if kind == "orbit":
        return []
    if kind == "vector":
        return ["it may be an orbit or the optics' dispersion: the file does not say"]
    try:
        values = np.nan_to_num(in_um_per_hz(vector))
    except FofbError as error:
        return [f"as a dispersion, {error}"]
    return [f"for a rise of the RF: {values.min():.4g} to {values.max():.4g} um/Hz"]


def _warnings(matrix: Matrix) -> list[str]:
    return (
        []
        if matrix.aside
        else [f"warning: {each}" for each in matrix_warnings(matrix, _units(matrix))]
    )


def _units(matrix: Matrix) -> Units | None:
    try:
        return parse_units(matrix.units or "")
    except FofbError:
        return None


def _facts(file: str, name: str, matrix: Matrix) -> dict[str, Any]:
    alive = np.outer(~matrix.dead_bpms, ~matrix.dead_correctors)
    if len(bad := np.argwhere(alive & ~np.isfinite(matrix.values))):
        row, column = bad[0]
        raise FofbError(
            f"{file}: row {row + 1}, column {column + 1} of {name} is "
            f"{describe_bad(matrix.values[row, column])}"
        )
    live = matrix.values[np.ix_(~matrix.dead_bpms, ~matrix.dead_correctors)]
    sigma, units = np.linalg.svd(live, compute_uv=False), _units(matrix)
    norm = float(sigma.max(initial=0))
    return {
        "kind": _kind(matrix),
        "shape": matrix.values.shape,
        "norm": norm,
        "condition": norm / sigma[-1] if norm and sigma[-1] > 1e-15 * norm else None,
        "units": units.name if units else matrix.units,
        "dead_bpms": (np.flatnonzero(matrix.dead_bpms) + 1).tolist(),
        "dead_correctors": (np.flatnonzero(matrix.dead_correctors) + 1).tolist(),
    }


def _describe(name: str, matrix: Matrix, facts: dict[str, Any]) -> list[str]:
    condition = facts["condition"]
    units = facts["units"] or "units not stated"
    if matrix.is_orbit:
        return [f"{name}: an orbit of {len(matrix.values)} BPMs, {units}"]
    if facts["kind"] != "response":
        return [f"{name}: a {facts['kind']} of {matrix.values.size} BPMs, {units}"]
    lines = [
        "{}: {} BPMs x {} correctors, {}, norm {:.5g}, {}".format(
            name,
            *facts["shape"],
            units,
            facts["norm"],
            f"condition number {condition:.5g}" if condition else "rank-deficient",
        )
    ]
    for kind, names in (("BPMs", matrix.bpm_names), ("correctors", matrix.corrector_names)):
        if len(names) and names[0]:
            lines.append(f"   {kind}: {names[0]} to {names[-1]}")
        if dead := facts[f"dead_{kind.lower()}"]:
            lines.append(f"   dead {kind}: {format_numbers(dead)}")
    return lines
