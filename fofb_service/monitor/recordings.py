"""Gives the frames and the spectra of any recording."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices, Int32s
from ..config import Config, Plane, format_numbers
from ..errors import FofbError
from ..formats import Recording
from ..formats.recordings.channels import find_channels, stream_scales
from ..machine import RingPlane
from .welch import Welch, integrated_motion, segment_length

log = logging.getLogger(__name__)

QUIETEST_UM = 0.003  # far below any BPM's noise, and above a real beam's motion in µm taken as nm
_RANGE_NM = 2e9  # it fits an int32, and the runtime clips far inside it
_MAX_SEGMENT_BYTES = 2**33


def ring_frames(
    record: Recording,
    config: Config,
    plane: Plane,
    machine: RingPlane,
    bpms: Indices,
    correctors: Indices | None = None,
) -> Iterator[tuple[bool, NDArray[Any], NDArray[Any]]]:
    """Yield each piece of a recording as whether a gap precedes it, its BPMs and its correctors.

    The BPMs are samples x every BPM in nm, and the correctors are samples x every corrector in µA.

    Only these `bpms` and `correctors` need be in the record. The others come as zeros.
    """
    columns = _ring_columns(record, config, plane, machine, bpms, correctors)
    scales = stream_scales(record, *columns)
    for start, piece in record.pieces(np.isin(range(record.shape[1]), np.concatenate(columns))):
        nm, ua = (piece[:, own] * scale for own, scale in zip(columns, scales, strict=True))
        yield start in record.gaps, nm, ua


def bpm_readings(
    record: Recording, config: Config, plane: Plane, machine: RingPlane, bpms: Indices
) -> Iterator[Int32s]:
    """Yield each piece of a recording as the runtime takes it: samples x every BPM, in whole nm.

    Only these `bpms` need be in the record, and the others may come as anything. So a record that
    has this form already is neither copied nor converted, which would take as long as the runtime.
    """
    columns, no_correctors = _ring_columns(record, config, plane, machine, bpms, None)
    scales = stream_scales(record, columns, no_correctors)[0]
    is_in_order = record.shape[1] == len(columns) and np.array_equal(columns[bpms], bpms)
    is_in_nm = record.dtype == np.int32 and (scales[bpms] == 1).all()
    for _, piece in record.pieces(None if is_in_nm else np.isin(range(record.shape[1]), columns)):
        nm = piece if is_in_order else piece.take(columns, axis=1)
        if not is_in_nm:
            nm = nm * scales
            np.rint(nm, out=nm).clip(-_RANGE_NM, _RANGE_NM, out=nm)
        yield np.ascontiguousarray(nm, np.int32)


def _ring_columns(
    record: Recording,
    config: Config,
    plane: Plane,
    machine: RingPlane,
    bpms: Indices,
    correctors: Indices | None,
) -> list[Indices]:
    """Return the record's column for every BPM, and for every corrector.

    It is -1 where not wanted.
    """
    found = find_channels(
        record, plane, machine.bpm_names, machine.corrector_names, config.stream.corrector_first_id
    )
    correctors = np.zeros(0, np.intp) if correctors is None else np.sort(correctors)
    if len(correctors) and (found[1][correctors] < 0).all():
        log.warning("%s: %s has no correctors, so the loop is taken as open", plane, record.name)
        correctors = correctors[:0]
    columns = [np.full(count, -1) for count in machine.shape]
    names = machine.name_bpms, machine.name_correctors
    for own, every, wanted, name in zip(columns, found, (bpms, correctors), names, strict=True):
        own[wanted] = every[wanted]
        if len(missing := wanted[own[wanted] < 0]):
            raise FofbError(f"{record.name} lacks {name(missing)} of plane {plane}")
    return columns


def recording_spectra(record: Recording, rate_hz: float, resolution_hz: float) -> dict[str, Floats]:
    """Return `frequency`, and `asd` and `ibm` as bins x channels, in the samples' own units.

    A channel with nothing but NaN has NaN for its spectra.
    """
    (samples, channels), length = record.shape, segment_length(rate_hz, resolution_hz)
    longest = np.diff([0, *record.gaps, samples]).max()
    if longest < length:
        raise FofbError(
            f"{record.name} has {longest} unbroken samples of {channels} channels, but a "
            f"resolution of {resolution_hz:g} Hz needs {length}"
        )
    if 8 * length * channels > _MAX_SEGMENT_BYTES:
        raise FofbError(f"one segment of {channels} x {length} samples is too large")
    if not (live := record.live_channels()).any():
        raise FofbError(f"{record.name} holds nothing but NaN")
    if not live.all():
        dead = format_numbers(np.flatnonzero(~live) + 1)
        log.warning("%s has nothing but NaN in channel %s", record.name, dead)
    precise = record.dtype.itemsize > 4
    welch = Welch(channels, rate_hz, length, dtype=np.float64 if precise else np.float32)
    for start, piece in record.pieces(live):
        if start in record.gaps:
            welch.gap()
        welch.feed(piece)
    density = np.where(live[:, None], welch.density(), np.nan)
    return {
        "frequency": welch.frequency,
        "asd": np.sqrt(density).T,
        "ibm": integrated_motion(density, rate_hz / length).T,
    }
