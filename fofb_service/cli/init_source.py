"""Finds each plane's matrix for `fofb init`, and asks where the file does not say."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config import PLANES, Plane, format_numbers
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.planes import corrector_columns, find_stacking, rf_column
from ..formats.matrices.units import Units, parse_units
from ..machine.sources import choose, upright
from .common import Arguments
from .inspect import matrices_named


@dataclass(frozen=True, eq=False)
class Found:
    source: dict[str, Any]
    """The keys of `response`."""
    units: Units
    whole: Matrix
    rf_column: int | None
    """Zero-based, where this plane has a dispersion."""


def find_planes(arguments: Arguments) -> dict[Plane, Found]:
    """A file that has only one of the planes gives that one."""
    if (arguments.rows or arguments.columns) and not arguments.plane:
        raise FofbError("--rows and --columns need --plane")
    files = {"x": arguments.matrix, "y": arguments.y_matrix or arguments.matrix}
    variables = {p: getattr(arguments, f"{p}_variable") or arguments.variable for p in PLANES}
    apart = bool(arguments.plane or arguments.y_matrix or variables["x"] != variables["y"])
    found = {}
    for plane in [arguments.plane] if arguments.plane else PLANES:
        file, variable = files[plane], variables[plane]
        matrices = matrices_named(file, variable)
        name = choose(matrices, plane, variable)
        other = choose(matrices, "y" if plane == "x" else "x", variable)
        if name is None and other and not apart:
            print(f"{file} has no plane {plane}, so that plane is left out")
        elif name is None and other:
            raise FofbError(f"{file} has no plane {plane}")
        elif name is None:
            raise FofbError(
                f"{file} holds {', '.join(matrices)}: choose one with --variable, or one for each "
                "plane with --x-variable and --y-variable"
            )
        else:
            whole = upright(matrices[name], arguments.transpose, file, "give --transpose")
            source = {"file": file, "variable": variable, "transpose": arguments.transpose}
            source |= _part(arguments, plane, file, whole, is_plane=apart or name != other)
            units = _units(file, arguments.units or whole.units)
            source["units"] = arguments.units and units.name
            rf = rf_column(whole) if plane == "x" else None
            found[plane] = Found({k: v for k, v in source.items() if v}, units, whole, rf)
    return found


def _part(
    arguments: Arguments, plane: Plane, file: str, whole: Matrix, is_plane: bool
) -> dict[str, str | None]:
    """The keys `rows` and `columns`. `is_plane` says that the user or the file named the plane."""
    if arguments.rows or arguments.columns:
        return {"rows": arguments.rows, "columns": arguments.columns}
    if stacking := find_stacking(whole):
        if not stacking.sure:
            raise FofbError(
                f"{file} may hold both planes, with {stacking}. Say which part is a plane with "
                "--plane, --rows and --columns, even if that is all of it"
            )
        return dict(zip(("rows", "columns"), stacking.describe(plane), strict=True))
    if not is_plane:
        raise FofbError(
            f"{file} does not say which plane it is: give --plane, or x's file and then y's"
        )
    columns = corrector_columns(whole)
    are_all = np.array_equal(columns, np.arange(whole.values.shape[1]))
    return {"columns": None if are_all else format_numbers(columns + 1)}


def _units(file: str, stated: str | None) -> Units:
    if not stated:
        raise FofbError(f"{file} states no units: give them, as in --units mm/A or --units m/rad")
    try:
        return parse_units(stated)
    except FofbError as error:
        raise FofbError(f"{file}: {error}; give them with --units") from error
