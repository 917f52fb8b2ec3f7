"""Reads the JSON files of pyAML and pySC. Both work in SI units, which their files do not state."""

import json
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...config import MAX_DEVICES
from ...errors import FofbError
from ..limits import TOO_MANY_DEVICES, check_size
from ..names import as_names, as_text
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
    """Read the key `matrix`, with any names, planes and response to the RF beside it."""
    content = _parse(read_whole(stream))
    values = _numbers(content, "matrix", 2)
    check_size(*values.shape)
    is_si = any(key in content for key in (*_COLUMN_NAMES, *_COLUMN_PLANES))
    units = as_text(content["units"]) if content.get("units") else "m/rad" if is_si else None
    names = _listed(content, _COLUMN_NAMES, values.shape, 1)
    kinds = _listed(content, _COLUMN_PLANES, values.shape, 1, plane_kinds)
    rows = {
        "bpm_names": _listed(content, _ROW_NAMES, values.shape, 0),
        "row_kinds": _listed(content, _ROW_PLANES, values.shape, 0, plane_kinds),
    }
    if (rf := _rf_response(content, len(values))) is not None:
        values, names, kinds = np.c_[values, rf], np.append(names, "RF"), np.append(kinds, "rf")
    rf_units = "m/Hz" if is_si else None
    return Matrix.of(
        values, units, corrector_names=names, column_kinds=kinds, rf_units=rf_units, **rows
    )


def _parse(raw: bytes) -> dict[str, Any]:
    if raw.count(b",") > _MOST_VALUES or raw.count(b"[") + raw.count(b"{") > _MOST_LISTS:
        raise FofbError(f"it is too large: {TOO_MANY_DEVICES}")
    try:
        content = json.loads(raw)
    except RecursionError:
        raise FofbError("its JSON is nested too deeply to be a matrix") from None
    except ValueError as error:
        raise FofbError(f"it starts as JSON, but is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        return {"matrix": content}
    if "matrix" not in content:
        raise FofbError('it is JSON, but has no "matrix" as the files of pyAML and pySC have')
    return content


def _listed(
    content: dict[str, Any],
    keys: tuple[str, ...],
    shape: tuple[int, int],
    axis: int,
    convert: Callable[[list[object]], NDArray[np.str_]] = as_names,
) -> NDArray[np.str_]:
    """Return a text for each row or column, from the first of `keys` that is there, or else ""."""
    for key in keys:
        if (items := content.get(key)) is None:
            continue
        if not isinstance(items, list) or len(items) != shape[axis]:
            size = " x ".join(map(str, shape))
            raise FofbError(f'"{key}" must list {shape[axis]}, as the matrix is {size}')
        return convert(items)
    return np.full(shape[axis], "")


def _rf_response(content: dict[str, Any], rows: int) -> Any:
    """Return the response to the RF, or None. pySC writes zeros for one that was not measured."""
    if content.get("rf_response") is None:
        return None
    if len(rf := _numbers(content, "rf_response", 1)) != rows:
        raise FofbError(f'"rf_response" has {len(rf)} values, but the matrix has {rows} rows')
    return rf if rf.any() else None


def _numbers(content: dict[str, Any], key: str, dimensions: int) -> Any:
    """Return a key's value as an array of floats. JSON has no NaN, so null stands for it."""
    items = np.array(content[key], object)
    numbers = all(item is None or type(item) in (int, float) for item in items.ravel())
    if items.ndim != dimensions or not items.size or not numbers:
        what = "rows of numbers, all of one length" if dimensions == 2 else "a list of numbers"
        raise FofbError(f'"{key}" is not {what}')
    return items.astype(float)
