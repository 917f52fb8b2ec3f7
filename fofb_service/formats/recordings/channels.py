"""Finds one plane's BPMs and correctors among a recording's channels, and their units."""

import logging
import re
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Indices
from ...config import PLANES, Plane
from ...errors import FofbError
from ..names import plane_marks, without_plane
from ..units import size_in
from .recording import Recording

log = logging.getLogger(__name__)

_NUMBERED = re.compile(r"([xy]):(bpm|corrector|id):(\d+)")


def planes_in(record: Recording) -> list[Plane]:
    """Return the planes that the channels' names say, or none unless every name says one."""
    names = record.channels or []
    marks = {name[0] for name in names} if is_numbered(record) else set(plane_marks(names))
    return [plane for plane in PLANES if plane in marks and "" not in marks]


def find_channels(
    record: Recording,
    plane: Plane,
    bpm_names: NDArray[np.str_],
    corrector_names: NDArray[np.str_],
    corrector_first_id: int | None = None,
) -> tuple[Indices, Indices]:
    """Return the record's column for every BPM and for every corrector, or -1 where it has none.

    They are found by number or by name, or else they are every BPM and then every corrector.
    """
    bpms, correctors = len(bpm_names), len(corrector_names)
    if is_numbered(record):
        return (
            _by_number(record, plane, "bpm", bpms, 1),
            _by_number(record, plane, "corrector", correctors, corrector_first_id),
        )
    columns, names = np.arange(record.shape[1]), np.array(record.channels or [], str)
    if len(planes_in(record)) > 1:
        columns = columns[plane_marks(names) == plane]
    if len(names) and (found := _by_name(names, columns, bpm_names, corrector_names)):
        return found
    if len(columns) not in (bpms, bpms + correctors):
        raise FofbError(
            f"{record.name} has {len(columns)} channels, but it needs the ring's {bpms} "
            f"BPMs, and then its {correctors} correctors unless the loop was open"
        )
    return columns[:bpms], columns[bpms:] if len(columns) > bpms else np.full(correctors, -1)


def stream_scales(record: Recording, bpms: Indices, correctors: Indices) -> tuple[Floats, Floats]:
    """Return the nm in each BPM's unit, and the µA in each corrector's. Column -1 gets 0."""
    units = [record.units] * record.shape[1] if isinstance(record.units, str) else record.units
    if set(units) == {"nm"}:  # the stream's own, as said of BPMs and correctors together
        units = [""] * len(units)
    for odd in {units[i] for i in (*bpms, *correctors) if i >= 0} - {""}:
        if not (size_in("m", odd) or size_in("a", odd)):
            log.warning("%s is in %s, which is taken as nm and uA", record.name, odd)
    return (
        np.array([_scale(record.name, units, column, "BPM") for column in bpms]),
        np.array([_scale(record.name, units, column, "corrector") for column in correctors]),
    )


def _scale(file: str, units: list[str], column: int, device: Literal["BPM", "corrector"]) -> float:
    """Return the nm or µA in a column's unit. Raise if it is the other kind of device's unit."""
    if column < 0:
        return 0.0
    metres, amps = size_in("m", units[column]), size_in("a", units[column])
    if amps if device == "BPM" else metres:
        raise FofbError(
            f"{file}: channel {column + 1} is in {units[column]}, but it is taken for "
            f"a {device}: give each channel its own units, or save "
            "the BPMs in nm and the correctors in uA"
        )
    return metres / 1e-9 if metres else amps / 1e-6 if amps else 1.0


def is_numbered(record: Recording) -> bool:
    """Return whether the channels are named as the service names them, such as `y:bpm:5`."""
    return bool(record.channels) and all(map(_NUMBERED.fullmatch, record.channels or ()))


def _by_name(
    names: NDArray[np.str_],
    columns: Indices,
    bpm_names: NDArray[np.str_],
    corrector_names: NDArray[np.str_],
) -> tuple[Indices, Indices] | None:
    """Find the devices among `columns` by name, or return None if names cannot tell the BPMs.

    If no corrector is named, they are the remaining columns, provided that the count is right.
    """
    named = dict(zip(without_plane(names[columns]), columns, strict=True))
    bpms, correctors = (
        np.array([named.get(name, -1) for name in without_plane(devices)])
        for devices in (bpm_names, corrector_names)
    )
    if not all(bpm_names) or len(named) != len(columns) or (bpms < 0).all():
        return None
    rest = np.setdiff1d(columns, bpms)
    return bpms, rest if (correctors < 0).all() and len(rest) == len(correctors) else correctors


def _by_number(
    record: Recording, plane: Plane, kind: str, count: int, first_id: int | None
) -> Indices:
    named = {name: i for i, name in enumerate(record.channels or ())}
    if f"{plane}:{kind}:{count + 1}" in named:
        raise FofbError(f"{record.name} is not of this ring, which has {count} {kind}s in {plane}")
    by_id = [named.get(f"{plane}:id:{first_id + i}", -1) if first_id else -1 for i in range(count)]
    return np.array([named.get(f"{plane}:{kind}:{i + 1}", c) for i, c in enumerate(by_id)], np.intp)
