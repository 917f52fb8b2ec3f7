"""Builds a plane's Machine from its table in the configuration, and the files that it names."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..config import MAX_DEVICES, Config, Plane, PlaneConfig, Source, format_numbers
from ..errors import FofbError
from ..formats import Matrix, read_matrices
from ..formats.matrix import ABSURD, describe_bad
from ..formats.units import Units, parse_units, um_per_hz
from .builtin import BuiltInMatrix, built_in_matrices
from .dynamics import Dynamics
from .machine import Machine

log = logging.getLogger(__name__)


def for_each(values: list[float], count: int, key: str) -> Floats:
    """A key that holds one number, or one for each device, as the latter."""
    if len(values) not in (1, count):
        raise FofbError(f"{key} has {len(values)} values: it needs one, or one for each of {count}")
    return np.resize(np.array(values, float), count)


def matrices_in(file: Path | str, variable: str | None = None) -> dict[str, Matrix]:
    """Those of a file or, for a `str`, of the built-in ring of that name."""
    return built_in_matrices(file) if isinstance(file, str) else read_matrices(file, variable)


def load_machines(config: Config, for_hardware: bool = False) -> dict[Plane, Machine]:
    return {
        plane: load_machine(plane, table, config.sample_rate_hz, for_hardware)
        for plane, table in config.planes.items()
    }


def load_machine(
    plane: Plane,
    table: PlaneConfig,
    sample_rate_hz: float,
    for_hardware: bool = False,
    default_units: str | None = None,
) -> Machine:
    """A matrix that states no units may be studied, but is not `for_hardware`."""
    key = f"planes.{plane}"
    sources = {"response": table.response}
    if table.fast_response:
        sources["fast_response"] = table.fast_response
    parts = {name: _read(source, plane, f"{key}.{name}") for name, source in sources.items()}
    parts["response"] = replace(parts["response"], units=parts["response"].units or default_units)
    units = [
        _units(part, sources[name], f"{key}.{name}", for_hardware) for name, part in parts.items()
    ]
    matrix = _side_by_side(key, *parts.values())
    bpm_count, corrector_count = matrix.values.shape
    for_each(table.corrector_limit_amps, corrector_count, f"{key}.corrector_limit_amps")
    for_each(table.beam_size_um or [1], bpm_count, f"{key}.beam_size_um")

    angles = [unit.name for unit in units if unit.angle]
    if angles and table.kick_urad_per_amp is None:
        raise FofbError(f"{key}.kick_urad_per_amp is needed, as the matrix is in {angles[0]}")
    if table.kick_urad_per_amp is not None and not angles:
        raise FofbError(f"{key}.kick_urad_per_amp is set, but the matrix is not in angle units")
    kick = for_each(table.kick_urad_per_amp or [1], corrector_count, f"{key}.kick_urad_per_amp")
    scales = [unit.factor * (kick if unit.angle else np.ones_like(kick)) for unit in units]
    second_file = np.arange(corrector_count) >= parts["response"].values.shape[1]

    slow = None if table.slow is None else _mask(table.slow, corrector_count, f"{key}.slow")
    if table.fast is not None:
        fast = _mask(table.fast, corrector_count, f"{key}.fast")
    else:
        fast = matrix.fast if isinstance(matrix, BuiltInMatrix) else second_file
        fast = fast if slow is None else fast & ~slow
    for name in ("fast_corrector_hz", "slow_bandwidth_hz"):
        if fast.any() and getattr(table, name) is None:
            raise FofbError(f"{key}.{name} is needed, as there is a fast array")
    machine = Machine(
        response=matrix.values * np.where(second_file, scales[-1], scales[0]),
        scale=scales[0],
        bpms=_mask(table.bpms, bpm_count, f"{key}.bpms"),
        slow=~fast if slow is None else slow,
        fast=fast,
        dead_bpms=matrix.dead_bpms,
        dead_correctors=matrix.dead_correctors,
        bpm_names=matrix.bpm_names,
        corrector_names=matrix.corrector_names,
        units=units[0].name,
        origin=" and ".join(str(source.file) for source in sources.values()),
        dynamics=Dynamics.from_keys(dict(table), sample_rate_hz),
        dispersion=_dispersion(plane, table, parts["response"]),
        matrix_error=table.matrix_error,
        gain_error=table.gain_error,
    )
    machine.select()
    return machine


def _mask(numbers: tuple[int, ...] | None, count: int, key: str) -> Mask:
    mask = np.zeros(count, bool)
    mask[_indices(numbers, count, key)] = True
    return mask


def _indices(numbers: tuple[int, ...] | None, count: int, key: str) -> Indices:
    if numbers is None:
        return np.arange(count)
    if beyond := [number for number in numbers if number > count]:
        raise FofbError(f"{key} names {format_numbers(beyond)}, but the matrix has only {count}")
    return np.array(numbers, np.intp) - 1


def _read(source: Source, plane: Plane, key: str) -> Matrix:
    matrices = matrices_in(source.file, source.variable)
    if source.variable is None:
        other_plane_only = set(matrices) == {"x", "y"} - {plane}
        only = next(iter(matrices)) if len(matrices) == 1 and not other_plane_only else None
        name = plane if plane in matrices else only
    else:
        name = source.variable.lstrip("/")
        name = f"{name}.{plane}" if f"{name}.{plane}" in matrices else name
    if name not in matrices:
        wanted = f"no matrix called {name}" if name else f"no matrix that is plainly plane {plane}"
        raise FofbError(
            f"{source.file} holds {wanted}: set {key}.variable to one of {', '.join(matrices)}"
        )
    matrix = matrices[name]
    rows, columns = matrix.values.shape
    matrix = matrix.take(
        _indices(source.rows, rows, f"{key}.rows"),
        _indices(source.columns, columns, f"{key}.columns"),
    )
    return replace(matrix, units=source.units or matrix.units)


def _dispersion(plane: Plane, table: PlaneConfig, response: Matrix) -> Floats | None:
    """In µm/Hz for each BPM, and zero for a dead one."""
    key, given = f"planes.{plane}.dispersion", table.dispersion
    if given is None:
        return response.dispersion if isinstance(response, BuiltInMatrix) else None
    keys = {name: value for name, value in given if value is not None}
    if given.file is None:
        keys = dict(table.response) | {"columns": None, "units": None} | keys
    source = Source(**keys)
    matrix = _read(source, plane, key)
    if isinstance(matrix, BuiltInMatrix):
        values = matrix.dispersion
    elif min(matrix.values.shape) > 1:
        raise FofbError(f"{source.file} has several columns: set {key}.columns to the RF's")
    else:
        try:
            values = matrix.values.ravel() * um_per_hz(matrix.units or "")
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


def _units(matrix: Matrix, source: Source, key: str, for_hardware: bool) -> Units:
    if matrix.units is None:
        advice = f'{source.file} states no units: set {key} = {{ file = "...", units = "mm/A" }}'
        if for_hardware:
            raise FofbError(f"{advice}, or whatever they are")
        log.warning("%s, or whatever they are. Until then the figures hold only for mm/A.", advice)
    try:
        return parse_units(matrix.units or "mm/A")
    except FofbError as error:
        raise FofbError(f"{source.file}: {error}; set {key}.units") from error


def _side_by_side(key: str, first: Matrix, second: Matrix | None = None) -> Matrix:
    if second is None:
        return first
    if len(first.values) != len(second.values):
        raise FofbError(
            f"{key}: response has {len(first.values)} BPMs, but fast_response {len(second.values)}"
        )
    if first.values.shape[1] + second.values.shape[1] > MAX_DEVICES:
        raise FofbError(f"{key}: the two matrices have more than {MAX_DEVICES} correctors")
    return Matrix.of(
        np.hstack([first.values, second.values]),
        bpm_names=first.bpm_names,
        bpm_off=first.dead_bpms | second.bpm_off | np.isnan(second.values).all(axis=1),
        corrector_names=np.concatenate([first.corrector_names, second.corrector_names]),
        corrector_off=np.concatenate([first.corrector_off, second.corrector_off]),
    )
