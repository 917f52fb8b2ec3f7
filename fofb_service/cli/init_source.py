"""Finds each plane's matrix for `fofb init`, and asks where the file does not say."""

import logging
from dataclasses import dataclass, replace
from typing import Any

from ..arrays import Indices
from ..config import PLANES, Plane, format_numbers
from ..config.values import format_in_order, parse_numbers
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.planes import bpm_rows, corrector_columns, find_stacking, rf_column
from ..formats.names import some
from ..formats.units import Units, parse_units, remedy
from ..machine.names import order_of_y
from ..machine.sources import check_is_one_table, check_is_response, choose, indices, upright
from .common import Arguments
from .inspect import matrices_named

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Found:
    source: dict[str, Any]
    """The keys of `response`."""
    units: Units
    whole: Matrix
    rf_column: int | None
    """Zero-based, where this plane has a dispersion."""

    @property
    def rows(self) -> Indices:
        """Zero-based, in the order in which they are taken."""
        try:
            numbers = parse_numbers(self.source["rows"]) if "rows" in self.source else None
        except ValueError as error:
            raise FofbError(f"--rows: {error}") from error
        return indices(numbers, len(self.whole.values), "--rows")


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
                f"{file} holds {some(matrices, 40)}: choose one with --variable, or one for each "
                "plane with --x-variable and --y-variable"
            )
        else:
            whole = upright(matrices[name], arguments.transpose, file, "give --transpose")
            check_is_response(whole, file)
            if files["x"] != files["y"] and (other not in (None, name) or find_stacking(whole)):
                log.warning(
                    "%s holds both planes, but only its %s is taken, as the two files are x's and "
                    "y's. A fast array's matrix belongs in the key fast_response",
                    *(file, plane),
                )
            source = {"file": file, "variable": variable, "transpose": arguments.transpose}
            source |= _part(arguments, plane, file, whole, is_plane=apart or name != other)
            units = _units(file, arguments.units or whole.units)
            source["units"] = arguments.units and units.name
            rf = rf_column(whole) if plane == "x" else None
            found[plane] = Found({k: v for k, v in source.items() if v}, units, whole, rf)
    return _paired(_measured(found)) if len(found) == len(PLANES) else found


def _measured(found: dict[Plane, Found]) -> dict[Plane, Found]:
    """Without a plane whose part of the matrix is empty, if the other's is not."""
    empty = [plane for plane, each in found.items() if each.whole.dead_bpms[each.rows].all()]
    if len(empty) == 1:
        print(
            f"{found[empty[0]].source['file']} has no plane {empty[0]}, so that plane is left out"
        )
        return {plane: each for plane, each in found.items() if plane not in empty}
    return found


def _paired(found: dict[Plane, Found]) -> dict[Plane, Found]:
    """With y's BPMs in x's order, as BPM n has id n in both planes."""
    names = [each.whole.bpm_names[each.rows] for each in found.values()]
    if len(names) < len(PLANES) or (order := order_of_y(*names)) is None:
        return found
    y = found["y"]
    log.warning("%s has x's BPMs in another order, so `rows` pairs them by name", y.source["file"])
    return found | {"y": replace(y, source=y.source | {"rows": format_in_order(y.rows[order] + 1)})}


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
    check_is_one_table(whole, file, "give --plane, and set --rows")
    if not is_plane:
        raise FofbError(
            f"{file} does not say which plane it is: give --plane, or x's file and then y's"
        )
    own = zip(("rows", "columns"), (bpm_rows(whole), corrector_columns(whole)), strict=True)
    return {
        key: format_numbers(taken + 1) if len(taken) < count else None
        for (key, taken), count in zip(own, whole.values.shape, strict=True)
    }


def _units(file: str, stated: str | None) -> Units:
    if not stated:
        raise FofbError(f"{file} states no units: give them, as in --units mm/A or --units m/rad")
    try:
        return parse_units(stated)
    except FofbError as error:
        raise FofbError(f"{file}: {error}{remedy(error, 'give them with --units')}") from error
