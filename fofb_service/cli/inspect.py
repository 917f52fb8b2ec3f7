"""`fofb inspect`: what a matrix file holds."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..config import PLANES, format_numbers
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.matrix import describe_bad
from ..formats.matrices.planes import corrector_columns, find_stacking, rf_column
from ..formats.matrices.plausibility import doubts
from ..formats.matrices.units import Units, parse_units
from ..machine import matrices_in
from ..machine.sources import choose, upright
from .common import Arguments, show

log = logging.getLogger(__name__)


def matrices_named(file: str, variable: str | None) -> dict[str, Matrix]:
    return matrices_in(file if file.startswith("model:") else Path(file), variable)


def inspect(arguments: Arguments) -> None:
    """Say what a matrix file holds."""
    file, results, lines, refusals = arguments.file, {}, [], []
    matrices = matrices_named(file, arguments.variable)
    if arguments.variable and not any(choose(matrices, p, arguments.variable) for p in PLANES):
        raise FofbError(
            f"{file} holds no matrix called {arguments.variable}: it has {', '.join(matrices)}"
        )
    has_planes = {"x", "y"} & set(matrices)
    for name, whole in matrices.items():
        try:
            whole = upright(whole, arguments.transpose, file, "give --transpose")
            is_main = not has_planes and choose(matrices, "x", arguments.variable) == name
            for key, (matrix, remarks) in _with_planes(name, whole, is_main).items():
                results[key] = _facts(file, key, matrix)
                lines += _describe(key, matrix, results[key]) + [f"   {each}" for each in remarks]
        except FofbError as error:  # one bad array need not hide the rest
            refusals.append(error)
    if not results:
        raise refusals[0]
    for refusal in refusals:
        log.warning("%s", refusal)
    show(arguments, results, lines)


def _with_planes(name: str, whole: Matrix, is_main: bool) -> dict[str, tuple[Matrix, list[str]]]:
    """The matrix and, if it holds both planes, each of them, with remarks."""
    rows, rf = np.arange(len(whole.values)), rf_column(whole)
    labels = np.flatnonzero(whole.column_kinds == "label")
    remarks = [f"column {rf + 1} is the RF's"] if rf is not None else []
    if len(labels):
        remarks.append(f"left out as no corrector's: column {format_numbers(labels + 1)}")
    stacking = find_stacking(whole)
    if stacking is None:
        matrix = whole.take(rows, corrector_columns(whole))
        return {name: (matrix, remarks + _warnings(matrix))}
    remarks.append(f"it {'holds' if stacking.sure else 'may hold'} both planes: {stacking}")
    found = {name: (whole.take(rows, np.flatnonzero(whole.column_kinds != "label")), remarks)}
    for plane in PLANES if stacking.sure and (is_main or not whole.aside) else ():
        matrix = whole.take(stacking.rows[plane], stacking.columns[plane])
        found[plane if is_main else f"{name}.{plane}"] = matrix, _warnings(matrix)
    return found


def _warnings(matrix: Matrix) -> list[str]:
    return [] if matrix.aside else [f"warning: {each}" for each in doubts(matrix, _units(matrix))]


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
        "shape": matrix.values.shape,
        "norm": norm,
        "condition": norm / sigma[-1] if norm and sigma[-1] > 1e-15 * norm else None,
        "units": units.name if units else matrix.units,
        "dead_bpms": (np.flatnonzero(matrix.dead_bpms) + 1).tolist(),
        "dead_correctors": (np.flatnonzero(matrix.dead_correctors) + 1).tolist(),
    }


def _describe(name: str, matrix: Matrix, facts: dict[str, Any]) -> list[str]:
    condition = facts["condition"]
    lines = [
        "{}: {} BPMs x {} correctors, {}, norm {:.5g}, {}".format(
            name,
            *facts["shape"],
            facts["units"] or "units not stated",
            facts["norm"],
            f"condition number {condition:.5g}" if condition else "rank-deficient",
        )
    ]
    for kind, names in (("BPMs", matrix.bpm_names), ("correctors", matrix.corrector_names)):
        if names[0]:
            lines.append(f"   {kind}: {names[0]} to {names[-1]}")
        if dead := facts[f"dead_{kind.lower()}"]:
            lines.append(f"   dead {kind}: {format_numbers(dead)}")
    return lines
