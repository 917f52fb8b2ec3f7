"""Builds a plane's RingPlane from its table in the configuration, and the files that it names."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..config import MAX_DEVICES, Config, PerArray, Plane, PlaneConfig, Source, for_array
from ..config.values import format_in_order
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.planes import named_plane
from ..formats.matrices.plausibility import matrix_warnings, odd_size
from ..formats.units import NotAResponseError, Units, parse_units, remedy
from .array import ARRAY_NAMES, Array, ArrayDynamics, array_indices, for_correctors
from .builtin import BuiltInMatrix
from .machine import RingPlane
from .names import describe_shift, order_like, order_of_y, with_bpms_of
from .sources import dispersion_of, indices, plane_matrix

log = logging.getLogger(__name__)

CALIBRATIONS = {"angle": "kick_urad_per_amp", "other": "corrector_units_per_amp"}
"""The key that turns each kind of corrector unit into amps."""


def _check_count(values: list[float] | PerArray[float], count: int, key: str) -> None:
    """Raise if a key's list has neither one number nor one for each device."""
    if isinstance(values, list) and len(values) not in (1, count):
        raise FofbError(f"{key} has {len(values)} values: it needs one, or one for each of {count}")


def load_machines(config: Config, for_hardware: bool = False) -> dict[Plane, RingPlane]:
    machines = {
        plane: load_machine(plane, table, config.sample_rate_hz, for_hardware)
        for plane, table in config.planes.items()
    }
    warn_of_bpm_order(machines)
    return machines


def warn_of_bpm_order(machines: Mapping[Plane, RingPlane]) -> None:
    """Log a warning if the planes list their BPMs differently, as BPM n has id n in both."""
    if len(machines) < 2:
        return
    if (order := order_of_y(machines["x"].bpm_names, machines["y"].bpm_names)) is not None:
        log.warning(
            "%s has x's BPMs in another order, but BPM n has id n in both planes: if x's order "
            "is the stream's, make planes.y.response.rows take y's in the order %s",
            machines["y"].origin,
            format_in_order(order + 1),
        )
    if shift := describe_shift(machines["x"].bpm_names, machines["y"].bpm_names):
        log.warning(
            "%s. BPM n has id n in both planes, so one plane would read the wrong BPMs: give its "
            "matrix a row of zeros for each BPM of the stream that it lacks",
            shift,
        )


def load_machine(
    plane: Plane,
    table: PlaneConfig,
    sample_rate_hz: float,
    for_hardware: bool = False,
    default_units: str | None = None,
    like: RingPlane | None = None,
    arrays: Mapping[str, Matrix] | None = None,
) -> RingPlane:
    """Build one plane's `RingPlane` from its table and its matrix files.

    A matrix that states no units may be studied, but is refused if `for_hardware` is set.

    `like` is the same ring from another file. Devices with its names are put in its order.
    `arrays` are in memory, and stand for the files of the keys that they are named for.
    """
    key, arrays, warnings = f"planes.{plane}", arrays or {}, []
    sources = {"response": table.response}
    if table.fast_response:
        sources["fast_response"] = table.fast_response
    parts, units = [], []
    for name, source in sources.items():
        part = plane_matrix(source, plane, f"{key}.{name}", table, arrays.get(name))
        parts.append(replace(part, values=-part.values) if source.negate else part)
        unstated = default_units if name == "response" else None
        units.append(_units(source, part.units or unstated, f"{key}.{name}", for_hardware))
        warnings += [
            f"{source.file}: {each}" for each in _matrix_warnings(part, source, units[-1], plane)
        ]
    origin = " and ".join(str(source.file) for source in sources.values())
    matrix = _side_by_side(key, *parts)
    bpm_count, corrector_count = matrix.values.shape
    _check_count(table.corrector_limit_amps, corrector_count, f"{key}.corrector_limit_amps")
    _check_count(table.beam_size_um or [1], bpm_count, f"{key}.beam_size_um")
    second_file = np.arange(corrector_count) >= parts[0].values.shape[1]
    rows = np.arange(bpm_count)
    if like:
        rows, row_warning = order_like(matrix.bpm_names, like.bpm_names, "BPM", origin)
        columns, column_warning = order_like(
            matrix.corrector_names, like.corrector_names, "corrector", origin
        )
        matrix, second_file = matrix.take(rows, columns), second_file[columns]
        warnings += [f"{origin}: {each}" for each in (row_warning, column_warning) if each]
    usually_fast = matrix.fast if isinstance(matrix, BuiltInMatrix) else second_file
    corrector_arrays = _arrays(table, usually_fast, key)
    scales = _scales(table, units, array_indices(corrector_arrays), key)
    first = parts[0].take(rows, np.arange(parts[0].values.shape[1]))
    dispersion, dispersion_warnings = dispersion_of(plane, table, first, arrays.get("dispersion"))
    in_amps = replace(matrix, values=matrix.values * np.where(second_file, scales[-1], scales[0]))
    warnings += dispersion_warnings + _calibration_warnings(in_amps, parts, units)
    machine = RingPlane(
        response=in_amps.values,
        scale=np.abs(scales[0]),
        bpms=_mask(table.bpms, bpm_count, f"{key}.bpms"),
        arrays=corrector_arrays,
        dead_bpms=matrix.dead_bpms,
        dead_correctors=matrix.dead_correctors,
        bpm_names=matrix.bpm_names,
        corrector_names=matrix.corrector_names,
        units=units[0].name,
        origin=origin,
        sample_rate_hz=sample_rate_hz,
        dispersion=dispersion,
        matrix_error=table.matrix_error,
        gain_error=table.gain_error,
        bandwidth_error=table.bandwidth_error,
        synchrotron_hz=_synchrotron_hz(table, dispersion, sample_rate_hz, key),
        doubts="; ".join(warnings),
        decimation=table.slow_decimation,
    )
    machine.select()
    return machine


def _arrays(table: PlaneConfig, usually_fast: Mask, key: str) -> tuple[Array, ...]:
    """Return the plane's arrays.

    `usually_fast` has the fast correctors unless the table lists them.
    """
    count = len(usually_fast)
    slow = None if table.slow is None else _mask(table.slow, count, f"{key}.slow")
    if table.fast is not None:
        fast = _mask(table.fast, count, f"{key}.fast")
    else:
        fast = usually_fast if slow is None else usually_fast & ~slow
    for name in ("fast_corrector_hz", "slow_bandwidth_hz"):
        if fast.any() and getattr(table, name) is None:
            raise FofbError(f"{key}.{name} is needed, as there is a fast array")
    members = zip(ARRAY_NAMES, (~fast if slow is None else slow, fast), strict=True)
    keys = dict(table)
    if not fast.any():  # so that an array without correctors never makes the delays differ
        keys["delay_samples"] = for_array(table.delay_samples, "slow")
    return tuple(
        Array(
            name,
            own,
            ArrayDynamics.from_keys(keys, name),
            for_array(table.output_limit_amps, name),
            for_array(table.slew_amps_per_s or math.inf, name),
        )
        for name, own in members
    )


def _synchrotron_hz(
    table: PlaneConfig, dispersion: Floats | None, sample_rate_hz: float, key: str
) -> float:
    """Return the table's synchrotron frequency, once checked, or 0 where it is not given."""
    hz = table.synchrotron_hz or 0.0
    if hz and (dispersion is None or not dispersion.any()):
        raise FofbError(f"{key}.synchrotron_hz needs the dispersion: set {key}.dispersion")
    if hz >= sample_rate_hz / 2:
        raise FofbError(
            f"{key}.synchrotron_hz must be below half the sample rate ({sample_rate_hz / 2:g} Hz)"
        )
    return hz


def _mask(numbers: tuple[int, ...] | None, count: int, key: str) -> Mask:
    mask = np.zeros(count, bool)
    mask[indices(numbers, count, key)] = True
    return mask


def _units(source: Source, stated: str | None, key: str, for_hardware: bool) -> Units:
    if not (source.units or stated):
        advice = f'{source.file} states no units: set {key} = {{ file = "...", units = "mm/A" }}'
        if for_hardware:
            raise FofbError(f"{advice}, or whatever they are")
        log.warning("%s, or whatever they are. Until then the figures hold only for mm/A.", advice)
    try:
        return parse_units(source.units or stated or "mm/A")
    except FofbError as error:
        raise FofbError(f"{source.file}: {error}{remedy(error, f'set {key}.units')}") from error


def _matrix_warnings(matrix: Matrix, source: Source, units: Units, plane: Plane) -> list[str]:
    if isinstance(matrix, BuiltInMatrix):
        return []
    found = matrix_warnings(matrix, units if source.units or matrix.units else None)
    if (named := named_plane(matrix)) not in (None, plane):
        found.append(f"its names say that it is of plane {named}, but it is taken for {plane}")
    return found + _relabelled(matrix, units)


def _calibration_warnings(in_amps: Matrix, parts: list[Matrix], units: list[Units]) -> list[str]:
    """Warn of a wrong calibration, if the matrix is plausible in its own units but not in mm/A."""
    keys = [CALIBRATIONS[each.kind] for each in units if each.kind in CALIBRATIONS]
    if not keys or not (odd := odd_size(in_amps, parse_units("mm/A"))):
        return []
    if any(odd_size(part, own) for part, own in zip(parts, units, strict=True)):
        return []
    return [f"with {keys[0]}, {odd}: check that key's value and its units"]


def _relabelled(matrix: Matrix, used: Units) -> list[str]:
    try:
        stated = parse_units(matrix.units or "")
    except FofbError as error:
        wrong = isinstance(error, NotAResponseError)
        return [f"{error}, and `units` only relabels it as {used.name}"] if wrong else []
    if stated.kind == used.kind:
        return []
    key = CALIBRATIONS.get(stated.kind)
    advice = f"; to convert it, set {key} in place of `units`" if key else ""
    return [f"it is in {stated.name}, which `units` only relabels as {used.name}{advice}"]


def _scales(table: PlaneConfig, units: list[Units], array_of: Indices, key: str) -> list[Floats]:
    """Return, for each file, the mm/A in one of that file's own units, for each corrector."""
    per_amp: dict[str, Floats] = {"current": np.ones(len(array_of))}
    for kind, name in CALIBRATIONS.items():
        needing, values = [each.name for each in units if each.kind == kind], getattr(table, name)
        if needing and values is None:
            raise FofbError(f"{key}.{name} is needed, as the matrix is in {needing[0]}")
        if values is not None and not needing:
            raise FofbError(f"{key}.{name} is set, but the matrix is in {units[0].name}")
        _check_count(values or [1], len(array_of), f"{key}.{name}")
        per_amp[kind] = for_correctors(values or [1], array_of)
    return [each.factor * per_amp[each.kind] for each in units]


def _side_by_side(key: str, first: Matrix, second: Matrix | None = None) -> Matrix:
    if second is None:
        return first
    if first.values.shape[1] + second.values.shape[1] > MAX_DEVICES:
        raise FofbError(f"{key}: the two matrices have more than {MAX_DEVICES} correctors")
    second = with_bpms_of(first, second, key)
    return Matrix.of(
        np.hstack([first.values, second.values]),
        bpm_names=first.bpm_names,
        bpm_off=first.dead_bpms | second.bpm_off | np.isnan(second.values).all(axis=1),
        corrector_names=np.concatenate([first.corrector_names, second.corrector_names]),
        corrector_off=np.concatenate([first.corrector_off, second.corrector_off]),
    )
