"""Reads recordings from .mat, Octave and HDF5 files: Diamond's fa-capture, or any other array."""

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import FofbError
from .. import hdf5
from ..hdf5_storage import check_storage, written_runs
from ..limits import MAX_CELLS, MAX_RECORD_BYTES, check_bytes
from ..mat import Variable, arrays_by_path, load_variables
from ..names import UNITS_KEYS, as_text, same_path, some, top_name
from ..octave import read_variables
from .recording import Recording, of_array
from .tables import in_text

log = logging.getLogger(__name__)

_TIME = re.compile(r"(?i)(.*[./])?(t|time|times|seconds)")
_FA_CAPTURE = {"data", "ids", "f_s"}
_MIDDLE_LAYER_MODES = ("hardware", "physics")  # the values of its `Units`, which are no units


def in_mat(name: str, stream: IO[bytes], variable: str | None) -> Recording:
    """Read a .mat file of up to v7 into memory, as its format allows nothing else."""

    def wanted(each: Variable) -> bool:
        return variable is None or each.name in (top_name(variable), *_FA_CAPTURE, *UNITS_KEYS)

    variables, refusals = load_variables(stream, wanted, MAX_RECORD_BYTES)
    if refusals:
        raise refusals[0]
    arrays = arrays_by_path(variables)
    if set(arrays) >= _FA_CAPTURE and variable in (None, "data"):
        return _fa_capture(name, arrays)
    if variable and not any(same_path(path, variable) for path in arrays):
        stream.seek(0)
        variables = load_variables(stream, lambda _: True, MAX_RECORD_BYTES)[0]  # to list them
        arrays = arrays_by_path(variables)
    return _in_memory(name, arrays, variable)


def in_octave(name: str, stream: IO[bytes], variable: str | None) -> Recording:
    arrays = read_variables(stream)
    return in_text(name, stream) if arrays is None else _in_memory(name, arrays, variable)


def _in_memory(name: str, arrays: Mapping[str, NDArray[Any]], variable: str | None) -> Recording:
    path = _choose(arrays, variable, lambda array: array.dtype == object)
    texts = {key: a for key, a in arrays.items() if a.dtype.kind == "U" and a.size == 1}
    units = _units_beside(path, texts, np.ndarray.item)
    array = arrays[path]
    array = _stacked(path, array.ravel(), np.asarray) if array.dtype == object else array
    return _along_its_longer_axis(f"{name} ({as_text(path)})", array, units)


def in_hdf5(name: str, stream: IO[bytes], variable: str | None, stack: ExitStack) -> Recording:
    """Open a dataset, which stays in its file unless it is a MATLAB cell."""
    file = stack.enter_context(hdf5.open_file(stream))
    contents = hdf5.Contents(file, variable)
    path = _choose(contents.arrays, variable, lambda array: hdf5.writers_type(array) == "cell")
    dataset, name = contents.arrays[path], f"{name} ({as_text(path)})"
    check_storage(dataset)
    units = hdf5.stated_units(dataset) or hdf5.stated_units(dataset.parent)
    units = units or _units_beside(path, contents.texts, hdf5.load)
    if hdf5.is_of_references(dataset):
        cell = _stacked(path, hdf5.read(dataset).ravel(), lambda each: hdf5.load(file[each]))
        return _along_its_longer_axis(name, cell, units)
    return _written_part(_along_its_longer_axis(name, dataset, units), dataset)


def _units_beside(path: str, texts: Mapping[str, Any], load: Callable[[Any], object]) -> str:
    """Return the units that a text states in the same struct as the array at `path`, or ""."""
    keys = [path[: path.rfind(".") + 1] + key for key in UNITS_KEYS]
    stated = (as_text(load(texts[key])) for key in keys if key in texts)
    return next((text for text in stated if text.lower() not in ("", *_MIDDLE_LAYER_MODES)), "")


def _written_part(whole: Recording, dataset: Any) -> Recording:
    """Leave out the samples that were never written, as when the recorder stopped early."""
    axis, samples = dataset.shape.index(whole.shape[0]), whole.shape[0]
    runs = written_runs(dataset, axis)
    if runs == [range(samples)]:
        return whole
    runs = [kept for run in runs if (kept := _without_fill(whole, run, dataset, axis))]
    if not runs:
        raise FofbError(
            f"{dataset.name} is declared as {dataset.shape}, but its samples were never written, "
            "or not for every channel"
        )
    written = sum(map(len, runs))
    log.warning("%s: only %d of its %d samples were written", whole.name, written, samples)
    return whole.only(runs)


def _without_fill(whole: Recording, run: range, dataset: Any, axis: int) -> range:
    """Cut the end off a run where its last chunk holds the fill value in every channel."""
    start = max(run.start, run.stop - dataset.chunks[axis])
    last = whole.read(start, run.stop)
    is_fill = (last == dataset.fillvalue) | (np.isnan(last) & np.isnan(dataset.fillvalue))
    written = np.flatnonzero(~is_fill.all(axis=1))
    return range(run.start, start + int(written.max(initial=-1)) + 1)


def _choose(arrays: Mapping[str, Any], variable: str | None, is_cell: Callable[[Any], bool]) -> str:
    """Return the path of `variable`, or of the only series of samples, or ask the user to choose.

    A cell of series counts as one series, if there is none outside a cell.
    """
    series = [path for path, array in arrays.items() if _is_series(path, array)]
    cells = [path for path, array in arrays.items() if is_cell(array) and array.size > 1]
    if variable:
        chosen = [path for path in arrays if same_path(path, variable)]
    elif len(series) == 1 or _outside_cells(series):
        chosen = series
    else:
        chosen = _outside_cells(cells)
    if len(chosen) == 1:
        return chosen[0]
    if series or cells:
        raise FofbError(f"it holds {some(cells + series, 20)}: choose one with --variable")
    raise FofbError(
        "it holds no series of real numbers, as an array or as a cell. A long struct array is "
        "not read: save its samples as one array"
    )


def _is_series(path: str, array: Any) -> bool:
    """Say whether an array has several real numbers, and is not named as the samples' times."""
    return array.dtype.kind in "fiu" and array.size > 1 and not _TIME.fullmatch(path)


def _outside_cells(paths: list[str]) -> list[str]:
    return [path for path in paths if "{" not in path]


def _stacked(path: str, cell: NDArray[Any], load: Callable[[Any], NDArray[Any]]) -> NDArray[Any]:
    """Join a cell that has a vector for each sample, or for each channel, into one array."""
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
    """Take the longer axis as time. Times beside the array give no rate, as they have no unit."""
    return of_array(name, array, array.ndim == 2 and array.shape[1] > array.shape[0], units)


def _fa_capture(name: str, arrays: Mapping[str, Any]) -> Recording:
    """Read fa-capture's `data`, which is plane x id x sample, in nm.

    Id 0 is the frame counter, which shows any gaps.
    """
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
