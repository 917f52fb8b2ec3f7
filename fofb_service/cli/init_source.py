"""Finds each plane's matrix for `fofb init`, and asks where the file does not say."""

import logging
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Indices
from ..config import PLANES, Plane, format_numbers
from ..config.values import format_in_order, parse_numbers
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.planes import bpm_rows, corrector_columns, find_stacking, rf_column
from ..formats.names import some, without_plane
from ..formats.units import Units, parse_units, remedy
from ..machine.names import order_of_y
from ..machine.sources import check_is_one_table, check_is_response, choose, indices, upright
from .common import Arguments
from .inspect import matrices_named

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Found:
    """The part of a file that belongs to one plane, and its fast array if `--fast` gives one."""

    source: dict[str, Any]
    """The keys of `response`."""
    units: Units
    whole: Matrix
    rf_column: int | None
    """The zero-based column of the dispersion, if this plane has one."""
    rows_flag: str
    """The option that chooses its rows, for messages."""
    fast_matrix: "Found | None" = None
    """The fast array's own matrix."""
    fast_numbers: str | None = None
    """The fast correctors among those of this matrix, as the key `fast` lists them."""

    @property
    def has_fast(self) -> bool:
        """Return whether `--fast` gave this plane a fast array."""
        return bool(self.fast_matrix or self.fast_numbers)

    @property
    def rows(self) -> Indices:
        """Return the zero-based rows of the matrix, in the order in which they are taken."""
        try:
            numbers = parse_numbers(self.source["rows"]) if "rows" in self.source else None
        except ValueError as error:
            raise FofbError(f"{self.rows_flag}: {error}") from error
        return indices(numbers, len(self.whole.values), self.rows_flag)


@dataclass(frozen=True)
class _Options:
    """The command line's options for one plane's file."""

    file: str
    variable: str | None
    transpose: bool
    units: str | None
    rows: str | None
    columns: str | None
    is_fast: bool = False

    def flag(self, name: str) -> str:
        """Return the option that sets `name` for this file."""
        return f"--fast-{name}" if self.is_fast else f"--{name}"


def find_planes(arguments: Arguments) -> dict[Plane, Found]:
    """Find each plane's matrix and fast array. A file that has only one plane gives that one."""
    _check_options(arguments)
    found = _find_responses(arguments)
    if len(found) == len(PLANES):
        found = _measured(found)
    if arguments.fast:
        given = dict(zip(PLANES, (arguments.fast[0], arguments.fast[-1]), strict=True))
        apart = len(found) == 1 or len(arguments.fast) > 1
        found = {p: _with_fast(arguments, p, each, given[p], apart) for p, each in found.items()}
    return _paired(found)


def _check_options(arguments: Arguments) -> None:
    fast = arguments.fast or []
    if len(fast) > len(PLANES):
        raise FofbError("give --fast once for both planes, or twice: x's and then y's")
    if (arguments.rows or arguments.columns) and not arguments.plane:
        raise FofbError("--rows and --columns need --plane")
    if (arguments.fast_rows or arguments.fast_columns) and not arguments.plane:
        raise FofbError("--fast-rows and --fast-columns need --plane")
    for name in ("variable", "units", "rows", "columns"):
        if getattr(arguments, f"fast_{name}") and all(map(_is_numbers, fast)):
            raise FofbError(f"--fast-{name} needs --fast with a matrix file")


def _find_responses(arguments: Arguments) -> dict[Plane, Found]:
    files = {"x": arguments.matrix, "y": arguments.y_matrix or arguments.matrix}
    variables = {p: getattr(arguments, f"{p}_variable") or arguments.variable for p in PLANES}
    apart = bool(arguments.plane or arguments.y_matrix or variables["x"] != variables["y"])
    two_files, found = files["x"] != files["y"], {}
    for plane in [arguments.plane] if arguments.plane else PLANES:
        file = files[plane]
        options = _Options(
            file,
            variables[plane],
            arguments.transpose,
            arguments.units,
            arguments.rows,
            arguments.columns,
        )
        whole, has_other_plane, is_named = _read(options, plane)
        if whole is None and apart:
            raise FofbError(f"{file} has no plane {plane}")
        if whole is None:
            print(f"{file} has no plane {plane}, so that plane is left out")
            continue
        if two_files and (has_other_plane or find_stacking(whole)):
            log.warning(
                "%s holds both planes, but only its %s is taken, as the two files are x's and "
                "y's. Give a fast array's matrix with --fast, which writes the key fast_response",
                *(file, plane),
            )
        elif two_files and not (is_named or arguments.fast):
            print(f"{file} is taken as plane {plane}; a fast array's matrix is given with --fast")
        found[plane] = _found(options, plane, whole, is_plane=apart or is_named)
    return found


def _read(options: _Options, plane: Plane) -> tuple[Matrix | None, bool, bool]:
    """Return the array that holds this plane, or None if the file has only the other plane.

    Also return whether another array holds the other plane, and whether the file says which plane
    this array is.
    """
    file, variable = options.file, options.variable
    matrices = matrices_named(file, variable)
    name = choose(matrices, plane, variable)
    other = choose(matrices, "y" if plane == "x" else "x", variable)
    if name is None and other:
        return None, True, False
    if name is None:
        each_plane = ", or one for each plane with --x-variable and --y-variable"
        raise FofbError(
            f"{file} holds {some(matrices, 40)}: choose one with {options.flag('variable')}"
            + ("" if options.is_fast else each_plane)
        )
    whole = upright(matrices[name], options.transpose, file, "give --transpose")
    check_is_response(whole, file)
    return whole, other not in (None, name), name != other


def _found(options: _Options, plane: Plane, whole: Matrix, is_plane: bool) -> Found:
    source = {"file": options.file, "variable": options.variable, "transpose": options.transpose}
    source |= _part(options, plane, whole, is_plane)
    units = _units(options, options.units or whole.units)
    source["units"] = options.units and units.name
    rf = rf_column(whole) if plane == "x" else None
    keys = {key: value for key, value in source.items() if value}
    return Found(keys, units, whole, rf, options.flag("rows"))


def _is_numbers(fast: str) -> bool:
    """Say whether `--fast` lists correctors. A file with such a name is given as `./12`."""
    return re.fullmatch(r"[\d\s,–-]*", fast) is not None


def _with_fast(arguments: Arguments, plane: Plane, slow: Found, fast: str, apart: bool) -> Found:
    """Add the fast array to a plane. `apart` says that `fast` is meant for this plane alone."""
    if _is_numbers(fast):
        try:
            numbers = parse_numbers(fast)
        except ValueError as error:
            raise FofbError(f"--fast: {error}") from error
        if not numbers:
            raise FofbError("--fast needs a matrix file, or correctors' numbers such as 2,5,8-12")
        return replace(slow, fast_numbers=format_numbers(numbers))
    variables = (arguments.fast_variable or "").split(",")
    options = _Options(
        fast,
        variables[0 if plane == "x" else -1] or None,
        arguments.transpose,
        arguments.fast_units,
        arguments.fast_rows,
        arguments.fast_columns,
        is_fast=True,
    )
    whole, _, is_named = _read(options, plane)
    if whole is None:
        raise FofbError(f"{fast} has no plane {plane}: give --plane, or a --fast for each plane")
    if not options.units and whole.units == slow.whole.units:
        options = replace(options, units=arguments.units)
    found = _found(options, plane, whole, is_plane=apart or is_named or len(variables) > 1)
    if arguments.rows and not options.rows and len(whole.values) == len(slow.whole.values):
        found = found if _share_names(slow, found) else _with_rows(found, slow.rows)
    if found.source == slow.source:
        raise FofbError(
            f"--fast {fast} is the slow array's own matrix: give the fast correctors' numbers, "
            "or choose their matrix with --fast-variable or --fast-columns"
        )
    return replace(slow, fast_matrix=found)


def _share_names(slow: Found, fast: Found) -> bool:
    """Say whether names will pair the two matrices' BPMs, whatever the order of their rows."""
    names = [without_plane(each.whole.bpm_names[each.rows]) for each in (slow, fast)]
    return all(map(all, names)) and bool(np.isin(names[0], names[1]).any())


def _with_rows(found: Found, rows: Indices) -> Found:
    return replace(found, source=found.source | {"rows": format_in_order(rows + 1)})


def _measured(found: dict[Plane, Found]) -> dict[Plane, Found]:
    """Leave out a plane whose part of the matrix is empty, if the other's is not."""
    empty = [plane for plane, each in found.items() if each.whole.dead_bpms[each.rows].all()]
    if len(empty) == 1:
        print(
            f"{found[empty[0]].source['file']} has no plane {empty[0]}, so that plane is left out"
        )
        return {plane: each for plane, each in found.items() if plane not in empty}
    return found


def _paired(found: dict[Plane, Found]) -> dict[Plane, Found]:
    """Put y's BPMs in x's order, as BPM n has id n in both planes."""
    names = [each.whole.bpm_names[each.rows] for each in found.values()]
    if len(names) < len(PLANES) or (order := order_of_y(*names)) is None:
        return found
    y = found["y"]
    log.warning("%s has x's BPMs in another order, so `rows` pairs them by name", y.source["file"])
    fast = y.fast_matrix
    if fast and len(fast.rows) == len(order) and not _share_names(y, fast):
        y = replace(y, fast_matrix=_with_rows(fast, fast.rows[order]))
    return found | {"y": _with_rows(y, y.rows[order])}


def _part(options: _Options, plane: Plane, whole: Matrix, is_plane: bool) -> dict[str, str | None]:
    """The keys `rows` and `columns`. `is_plane` says that the user or the file named the plane."""
    file, rows, columns = options.file, options.flag("rows"), options.flag("columns")
    if options.rows or options.columns:
        return {"rows": options.rows, "columns": options.columns}
    if stacking := find_stacking(whole):
        if not stacking.sure:
            raise FofbError(
                f"{file} may hold both planes, with {stacking}. Say which part is a plane with "
                f"--plane, {rows} and {columns}, even if that is all of it"
            )
        return dict(zip(("rows", "columns"), stacking.describe(plane), strict=True))
    check_is_one_table(whole, file, f"give --plane, and set {rows}")
    if not is_plane:
        both = "a --fast for each plane" if options.is_fast else "x's file and then y's"
        raise FofbError(f"{file} does not say which plane it is: give --plane, or {both}")
    own = zip(("rows", "columns"), (bpm_rows(whole), corrector_columns(whole)), strict=True)
    return {
        key: format_numbers(taken + 1) if len(taken) < count else None
        for (key, taken), count in zip(own, whole.values.shape, strict=True)
    }


def _units(options: _Options, stated: str | None) -> Units:
    file, flag = options.file, options.flag("units")
    if not stated:
        raise FofbError(f"{file} states no units: give them, as in {flag} mm/A or {flag} m/rad")
    try:
        return parse_units(stated)
    except FofbError as error:
        raise FofbError(f"{file}: {error}{remedy(error, f'give them with {flag}')}") from error
