"""Recordings in .mat and HDF5 files: those of Diamond's fa-capture, and any other array."""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from .. import hdf5
from ..limits import MAX_CELLS, MAX_RECORD_BYTES, check_bytes
from ..mat5 import Variable, load_variables, walk
from ..names import as_text, same_path, some, top_name
from .recording import Recording, of_array

_TIME = re.compile(r"(?i)(.*[./])?(t|time|times|seconds)")
_FA_CAPTURE = {"data", "ids", "f_s"}
_UNITS = ("units", "Units", "unit", "UnitsString")
_MOST_PACKING = 10_000  # gzip's best is 1,032 to 1, so a dataset with more was never written


def in_mat5(name: str, stream: IO[bytes], variable: str | None) -> Recording:
    """It is read into memory, as its format allows nothing else."""

    def wanted(each: Variable) -> bool:
        return variable is None or each.name in (top_name(variable), *_FA_CAPTURE, *_UNITS)

    variables, refusals = load_variables(stream, wanted, MAX_RECORD_BYTES)
    if refusals:
        raise refusals[0]
    arrays = dict(item for top in variables.items() for item in walk(*top))
    if set(arrays) >= _FA_CAPTURE and variable in (None, "data"):
        return _fa_capture(name, arrays)
    if variable and not any(same_path(path, variable) for path in arrays):
        stream.seek(0)
        variables = load_variables(stream, lambda _: True, MAX_RECORD_BYTES)[0]  # to list them
        arrays = dict(item for top in variables.items() for item in walk(*top))
    path = _choose(arrays, variable, lambda array: array.dtype == object)
    struct = path[: path.rfind(".") + 1]
    texts = (arrays.get(struct + key, np.zeros(0)) for key in _UNITS)
    units = next((text.item() for text in texts if text.dtype.kind == "U" and text.size == 1), "")
    array = arrays[path]
    array = _stacked(path, array.ravel(), np.asarray) if array.dtype == object else array
    return _along_its_longer_axis(f"{name} ({as_text(path)})", array, as_text(units))


def in_hdf5(name: str, stream: IO[bytes], variable: str | None, stack: ExitStack) -> Recording:
    import h5py  # slow to import

    file = stack.enter_context(h5py.File(stream, "r"))
    arrays = dict(hdf5.datasets(file))
    path = _choose(arrays, variable, lambda array: array.attrs.get("MATLAB_class") == b"cell")
    array = arrays[path]
    hdf5.check_storage(array)
    if array.nbytes > _MOST_PACKING * array.id.get_storage_size():
        raise FofbError(f"{path} is declared as {array.shape}, but its samples were never written")
    units = hdf5.stated_units(array) or hdf5.stated_units(array.parent)
    for text in (hdf5.child(array.parent, key) for key in _UNITS):
        if not units and text is not None and text.attrs.get("MATLAB_class") == b"char":
            units = as_text(hdf5.load(text))
    if h5py.check_ref_dtype(array.dtype):
        array = _stacked(path, hdf5.read(array).ravel(), lambda each: hdf5.load(file[each]))
    return _along_its_longer_axis(f"{name} ({as_text(path)})", array, units or "")


def _choose(arrays: Mapping[str, Any], variable: str | None, is_cell: Callable[[Any], bool]) -> str:
    """The path of the only series. A cell of them is one, if there is none outside a cell."""
    series = [path for path, a in arrays.items() if a.dtype.kind in "fiu" and a.size > 1]
    series = [path for path in series if not _TIME.fullmatch(path)]
    cells = [path for path, array in arrays.items() if is_cell(array) and array.size > 1]
    if variable:
        chosen = [path for path in arrays if same_path(path, variable)]
    elif len(series) == 1 or not all("{" in path for path in series):
        chosen = series
    else:
        chosen = [path for path in cells if "{" not in path]
    if len(chosen) == 1:
        return chosen[0]
    if series or cells:
        raise FofbError(f"it holds {some(cells + series, 20)}: choose one with --variable")
    raise FofbError(
        "it holds no series of real numbers, as an array or as a cell. A long struct array is "
        "not read: save its samples as one array"
    )


def _stacked(path: str, cell: NDArray[Any], load: Callable[[Any], NDArray[Any]]) -> NDArray[Any]:
    """A cell with a vector for each sample, or for each channel, as one array."""
    if len(cell) > MAX_CELLS:
        raise FofbError(f"{path} is too large: the limit is {MAX_CELLS:,} cells")
    rows: list[NDArray[Any]] = []
    for number, values in enumerate(map(load, cell), 1):
        if values.dtype.kind not in "fiu" or not 0 < values.size == max(values.shape):
            raise FofbError(f"{path}{{{number}}} is not a vector of real numbers")
        if rows and values.size != rows[0].size:
            raise FofbError(
                f"{path}{{{number}}} has {values.size} values, but the first has {rows[0].size}"
            )
        check_bytes(path, 8 * len(cell) * values.size, MAX_RECORD_BYTES)
        rows.append(values.ravel())
    return np.array(rows)


def _along_its_longer_axis(name: str, array: Any, units: str) -> Recording:
    """A time axis beside it gives no rate, as its unit is unknown."""
    return of_array(name, array, array.ndim == 2 and array.shape[1] > array.shape[0], units)


def _fa_capture(name: str, arrays: Mapping[str, Any]) -> Recording:
    """`data` is plane x id x sample, in nm. Id 0 is the frame counter, which shows any gaps."""
    data, ids = arrays["data"], arrays["ids"].ravel().astype(int)
    if data.shape[:-1] not in [(2, len(ids)), (2,) * (len(ids) == 1)] or not data.ndim > 1:
        raise FofbError(
            f"its data are {' x '.join(map(str, data.shape))}, not 2 planes x {len(ids)} ids x "
            "samples: capture the full or the live decimated stream"
        )
    data = data.reshape(2, len(ids), -1)
    if not ids.any():
        raise FofbError("it holds only id 0, which is the frame counter")
    steps = np.diff(data[0, ids.argmin()].astype(np.uint32)) * (ids.min() == 0)
    usual = np.median(steps) if len(steps) else 0
    gaps = np.flatnonzero((steps != usual) & (usual > 0)) + 1
    channels = [f"{plane}:id:{number}" for plane in "xy" for number in ids if number]

    def read(start: int, stop: int) -> NDArray[Any]:
        return np.reshape(data[:, ids > 0, start:stop], (len(channels), -1)).T

    shape, rate_hz = (data.shape[2], len(channels)), float(arrays["f_s"].item())
    return Recording(name, read, shape, data.dtype, gaps, rate_hz, channels)
