"""The JSON files of pyAML and pySC. Both work in SI units, which their files do not state."""

import json
from typing import IO, Any

import numpy as np

from ...config import MAX_DEVICES
from ...errors import FofbError
from ..limits import TOO_MANY_DEVICES, check_size
from ..names import as_text
from ..opening import read_whole
from .matrix import Matrix, plane_kinds

# Python makes an object of each value, and a larger one of each list or table.
_MOST_VALUES, _MOST_LISTS = 2 * MAX_DEVICES**2, 64 * MAX_DEVICES
# What pyAML, pySC and earlier releases of pySC call each list.
_ROW_NAMES = ("observable_names", "output_names")
_COLUMN_NAMES = ("variable_names", "input_names")
_ROW_PLANES = ("observable_planes", "output_planes", "outputs_plane")
_COLUMN_PLANES = ("variable_planes", "input_planes", "inputs_plane")


def read_json(stream: IO[bytes]) -> Matrix:
    raw = read_whole(stream)
    if raw.count(b",") > _MOST_VALUES or raw.count(b"[") + raw.count(b"{") > _MOST_LISTS:
        raise FofbError(f"it is too large: {TOO_MANY_DEVICES}")
    try:
        content = json.loads(raw)
    except RecursionError:
        raise FofbError("its JSON is nested too deeply to be a matrix") from None
    except ValueError as error:
        raise FofbError(f"it starts as JSON, but is not valid JSON: {error}") from error
    content = content if isinstance(content, dict) else {"matrix": content}
    if "matrix" not in content:
        raise FofbError('it is JSON, but has no "matrix" as the files of pyAML and pySC have')
    values = _numbers(content, "matrix", 2)
    rows, columns = values.shape
    check_size(rows, columns)

    def listed(keys: tuple[str, ...], count: int) -> list[str]:
        for key in keys:
            if (items := content.get(key)) is not None:
                if not isinstance(items, list) or len(items) != count:
                    raise FofbError(
                        f'"{key}" must list {count}, as the matrix is {rows} x {columns}'
                    )
                return list(map(as_text, items))
        return []

    names, kinds = listed(_COLUMN_NAMES, columns), listed(_COLUMN_PLANES, columns)
    column_kinds = plane_kinds(kinds) if kinds else np.full(columns, "")
    names, row_planes = names or [""] * columns, listed(_ROW_PLANES, rows)
    if content.get("rf_response") is not None:
        if len(rf := _numbers(content, "rf_response", 1)) != rows:
            raise FofbError(f'"rf_response" has {len(rf)} values, but the matrix has {rows} rows')
        if rf.any():  # pySC writes zeros for one that was not measured
            values, names, column_kinds = (
                np.c_[values, rf],
                [*names, "RF"],
                np.r_[column_kinds, ["rf"]],
            )
    is_si = any(key in content for key in (*_COLUMN_NAMES, *_COLUMN_PLANES))
    return Matrix.of(
        values,
        as_text(content["units"]) if content.get("units") else "m/rad" if is_si else None,
        bpm_names=np.array(listed(_ROW_NAMES, rows) or [""] * rows),
        corrector_names=np.array(names),
        row_kinds=plane_kinds(row_planes) if row_planes else np.full(rows, ""),
        column_kinds=column_kinds,
        rf_units="m/Hz" if is_si else None,
    )


def _numbers(content: dict[str, Any], key: str, dimensions: int) -> Any:
    """JSON has no NaN, so null stands for it."""
    items = np.array(content[key], object)
    numbers = all(item is None or type(item) in (int, float) for item in items.ravel())
    if items.ndim != dimensions or not items.size or not numbers:
        what = "rows of numbers, all of one length" if dimensions == 2 else "a list of numbers"
        raise FofbError(f'"{key}" is not {what}')
    return items.astype(float)
