"""Builds a plane's Machine from its table in the configuration, and the files that it names."""

import logging
from contextlib import suppress

import numpy as np

from ..arrays import Floats, Mask
from ..config import MAX_DEVICES, Config, Plane, PlaneConfig, Source
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.plausibility import doubts
from ..formats.matrices.units import Units, parse_units
from .builtin import BuiltInMatrix
from .dynamics import Dynamics
from .machine import Machine
from .names import order_like
from .sources import dispersion_of, indices, plane_matrix

log = logging.getLogger(__name__)

CALIBRATIONS = {"angle": "kick_urad_per_amp", "other": "corrector_units_per_amp"}
"""The key that turns each kind of corrector unit into amps."""


def for_each(values: list[float], count: int, key: str) -> Floats:
    """A key that holds one number, or one for each device, as the latter."""
    if len(values) not in (1, count):
        raise FofbError(f"{key} has {len(values)} values: it needs one, or one for each of {count}")
    return np.resize(np.array(values, float), count)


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
    like: Machine | None = None,
) -> Machine:
    """A matrix that states no units may be studied, but is not `for_hardware`.

    `like` is the same ring from another file. Devices with its names are put in its order.
    """
    key, warnings = f"planes.{plane}", []
    sources = {"response": table.response}
    if table.fast_response:
        sources["fast_response"] = table.fast_response
    parts, units = [], []
    for name, source in sources.items():
        parts.append(part := plane_matrix(source, plane, f"{key}.{name}", table))
        unstated = default_units if name == "response" else None
        units.append(_units(source, part.units or unstated, f"{key}.{name}", for_hardware))
        if not isinstance(part, BuiltInMatrix):
            found = doubts(part, units[-1] if source.units or part.units else None)
            warnings += [
                f"{source.file}: {doubt}" for doubt in found + _relabelled(part, units[-1])
            ]
    origin = " and ".join(str(source.file) for source in sources.values())
    matrix = _side_by_side(key, origin, *parts)
    dispersion = dispersion_of(plane, table, parts[0])
    bpm_count, corrector_count = matrix.values.shape
    for_each(table.corrector_limit_amps, corrector_count, f"{key}.corrector_limit_amps")
    for_each(table.beam_size_um or [1], bpm_count, f"{key}.beam_size_um")
    scales = _scales(table, units, corrector_count, key)
    second_file = np.arange(corrector_count) >= parts[0].values.shape[1]
    if like:
        rows, row_warning = order_like(matrix.bpm_names, like.bpm_names, "BPM", origin)
        columns, column_warning = order_like(
            matrix.corrector_names, like.corrector_names, "corrector", origin
        )
        matrix, second_file = matrix.take(rows, columns), second_file[columns]
        if dispersion is not None and not (table.dispersion and table.dispersion.file):
            dispersion = dispersion[rows]
        warnings += [f"{origin}: {each}" for each in (row_warning, column_warning) if each]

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
        scale=np.abs(scales[0]),
        bpms=_mask(table.bpms, bpm_count, f"{key}.bpms"),
        slow=~fast if slow is None else slow,
        fast=fast,
        dead_bpms=matrix.dead_bpms,
        dead_correctors=matrix.dead_correctors,
        bpm_names=matrix.bpm_names,
        corrector_names=matrix.corrector_names,
        units=units[0].name,
        origin=origin,
        dynamics=Dynamics.from_keys(dict(table), sample_rate_hz),
        dispersion=dispersion,
        matrix_error=table.matrix_error,
        gain_error=table.gain_error,
        doubts="; ".join(warnings),
    )
    machine.select()
    return machine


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
        raise FofbError(f"{source.file}: {error}; set {key}.units") from error


def _relabelled(matrix: Matrix, used: Units) -> list[str]:
    with suppress(FofbError):
        if (stated := parse_units(matrix.units or "")).kind != used.kind:
            key = CALIBRATIONS.get(stated.kind)
            advice = f"; to convert it, set {key} in place of `units`" if key else ""
            return [f"it is in {stated.name}, which `units` only relabels as {used.name}{advice}"]
    return []


def _scales(table: PlaneConfig, units: list[Units], count: int, key: str) -> list[Floats]:
    """For each file, and each corrector, the mm/A in one of the file's own units."""
    per_amp: dict[str, Floats] = {"current": np.ones(count)}
    for kind, name in CALIBRATIONS.items():
        needing, values = [each.name for each in units if each.kind == kind], getattr(table, name)
        if needing and values is None:
            raise FofbError(f"{key}.{name} is needed, as the matrix is in {needing[0]}")
        if values is not None and not needing:
            raise FofbError(f"{key}.{name} is set, but the matrix is in {units[0].name}")
        per_amp[kind] = for_each(values or [1], count, f"{key}.{name}")
    return [each.factor * per_amp[each.kind] for each in units]


def _side_by_side(key: str, origin: str, first: Matrix, second: Matrix | None = None) -> Matrix:
    if second is None:
        return first
    if len(first.values) != len(second.values):
        raise FofbError(
            f"{key}: response has {len(first.values)} BPMs, but fast_response {len(second.values)}"
        )
    if first.values.shape[1] + second.values.shape[1] > MAX_DEVICES:
        raise FofbError(f"{key}: the two matrices have more than {MAX_DEVICES} correctors")
    rows, _ = order_like(second.bpm_names, first.bpm_names, "BPM", origin)
    second = second.take(rows, np.arange(second.values.shape[1]))
    return Matrix.of(
        np.hstack([first.values, second.values]),
        bpm_names=first.bpm_names,
        bpm_off=first.dead_bpms | second.bpm_off | np.isnan(second.values).all(axis=1),
        corrector_names=np.concatenate([first.corrector_names, second.corrector_names]),
        corrector_off=np.concatenate([first.corrector_off, second.corrector_off]),
    )
