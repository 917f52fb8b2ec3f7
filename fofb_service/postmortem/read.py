"""Reads a post-mortem file of any released version."""

import json
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from ..arrays import Floats, Indices
from ..config import MAX_DEVICES, Plane
from ..dsp import TripCause
from ..dsp.stops import stop_cause
from ..errors import FofbError
from ..formats import Recording
from ..formats.limits import ABSURD
from ..formats.opening import Npz, explaining
from ..formats.recordings.numpy_files import in_npz
from ..monitor.trip import AFTER_S
from .circumstances import LATEST_TIME, Circumstances, StopEntry
from .record import PostMortem, Signals
from .stop import MISSED, Stop

M = TypeVar("M", bound=BaseModel)

MOST_VALUES = 2**24
"""The most values that are read from a long file. They take 128 MB in memory, and are nearly 5 s of
a plane of Diamond."""
PIECE_VALUES = 2**21
CLOCK_ERROR_S = 0.15
"""The largest error in a stop that a clock has placed, which is three of the IOC's polls."""
AT_REST_S = 0.04
"""Outputs that stand still for this long have stopped. A pause at an injection is shorter."""
_MEMBERS = {"format_version", "samples", "cause", "channels", "counter", "gaps", "end_time"}


def read_post_mortem(path: Path) -> PostMortem:
    with explaining(path), path.open("rb") as file, ExitStack() as stack:
        archive = stack.enter_context(Npz(file))
        if lacking := _MEMBERS - set(archive.names()):
            raise FofbError(f"it is not a trip's post-mortem, as it has no `{min(lacking)}`")
        recording = in_npz(str(path), file, None, stack)
        rate_hz = recording.rate_hz
        if rate_hz is None or not 0.1 <= rate_hz <= 1e7:
            raise FofbError("its `rate_hz` is not a sample rate")
        if recording.channels is None or recording.dtype != np.int32:
            raise FofbError("its `samples` are not int32 with a name in `channels` for each column")
        first_format = archive.load("format_version") == 1
        stop, frame, exact = (_first_stop if first_format else _stop)(archive, recording, rate_hz)
        circumstances = response = scale = None
        if "circumstances" in archive.names():
            circumstances = _json(archive, "circumstances", Circumstances)
            response = _numbers(archive, "response", circumstances.shape)
            scale = _numbers(archive, "scale", circumstances.shape[1:])
            if not (np.abs(scale) > 1 / ABSURD).all():
                raise FofbError("its `scale` has a zero")
        rows, orbit, currents = _signals(recording, stop.plane, frame, circumstances)
    frame = None if frame is None else frame - rows.start
    if frame is not None and not exact and stop.cause.name in TripCause.__members__:
        rest = _coming_to_rest(currents, frame, rate_hz)
        frame, exact = (frame, False) if rest is None else (rest, True)
    left_out_s = (recording.shape[0] - len(rows)) / rate_hz
    return PostMortem(
        stop, rate_hz, orbit, currents, frame, exact, left_out_s, circumstances, response, scale
    )


def _stop(archive: Npz, recording: Recording, _: float) -> tuple[Stop, int | None, bool]:
    """Return the stop, its row of the samples if they hold it, and whether that row is exact."""
    entry = _json(archive, "stop", StopEntry)
    cause = stop_cause(entry.cause)
    if entry.frame is not None and entry.frame >= recording.shape[0]:
        raise FofbError("its stop is not among its samples")
    device = entry.device - 1 if entry.device and cause.device_kind else None
    name = "" if device is None else entry.device_name
    return (
        Stop(entry.plane, cause, entry.words, entry.time, device, name),
        entry.frame,
        entry.counted,
    )


def _first_stop(
    archive: Npz, recording: Recording, rate_hz: float
) -> tuple[Stop, int | None, bool]:
    """Return what `_stop` does for a file of version 1, which describes its stop only in words.

    The stop's time is by the FA archiver's clock.
    """
    samples, text = recording.shape[0], str(archive.text("cause"))
    end_time = float(_numbers(archive, "end_time", ()))
    if not samples / rate_hz <= end_time <= LATEST_TIME:
        raise FofbError("its `end_time` is not a time")
    stop, sample = Stop.of_first_format(text, end_time)
    if text.endswith(MISSED):
        return stop, None, False
    counter = _numbers(archive, "counter", (samples,)).astype(np.int64)
    # A decimated stream's counter steps by more than 1, and a stream may have no counter at all.
    ahead, steps = (sample - counter) % 2**32, np.diff(counter) % 2**32
    frame = int(ahead.argmin())
    if not (exact := bool(len(steps) and ahead[frame] < np.median(steps))):
        frame = max(samples - 1 - round(AFTER_S * rate_hz), 0)
    return replace(stop, time=end_time - (samples - frame) / rate_hz), frame, exact


def _json(archive: Npz, name: str, model: type[M]) -> M:
    if (text := archive.text(name)) is None:
        raise FofbError(f"it has no text named `{name}`")
    try:
        return model.model_validate(json.loads(str(text)))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, [name, *first["loc"]]))
        raise FofbError(f"its `{where}` is wrong: {first['msg']}") from None


def _numbers(archive: Npz, name: str, shape: tuple[int, ...]) -> Floats:
    if name in archive.names():
        found, dtype = archive.header(name)
        if found == shape and dtype.kind in "fiu":
            values = archive.load(name).astype(float)
            if (np.abs(values) < ABSURD).all():
                return values
    raise FofbError(f"its `{name}` is missing, or is not sound numbers of shape {shape}")


def _signals(
    recording: Recording, plane: Plane, frame: int | None, known: Circumstances | None
) -> tuple[range, Signals, Signals]:
    """Return the rows that were read, and the plane's orbit and currents in them."""
    counts = known.shape if known else (MAX_DEVICES, MAX_DEVICES)
    bpms, bpm_columns = _channels(recording, f"{plane}:bpm:", counts[0])
    correctors, corrector_columns = _channels(recording, f"{plane}:corrector:", counts[1])
    if not len(bpms):
        raise FofbError(f"it has no BPM of plane {plane}, in which the loop stopped")
    columns = np.concatenate([bpm_columns, corrector_columns])
    rows = _unbroken_rows(recording, frame, MOST_VALUES // len(columns))
    values = np.empty((len(rows), len(columns)))
    for start in rows[:: max(PIECE_VALUES // recording.shape[1], 1)]:
        stop = min(start + max(PIECE_VALUES // recording.shape[1], 1), rows.stop)
        values[start - rows.start : stop - rows.start] = recording.read(start, stop)[:, columns]
    readings, outputs = np.split(values, [len(bpms)], axis=1)
    if known:
        readings -= np.array(known.reference_nm)[bpms]
    readings /= 1e3
    outputs /= -1e3
    orbit = Signals(bpms, readings, _used(bpms, known.bpms if known else []))
    currents = Signals(
        correctors, outputs, _used(correctors, known.slow + known.fast if known else [])
    )
    return rows, orbit, currents


def _channels(recording: Recording, prefix: str, count: int) -> tuple[Indices, Indices]:
    """Return the zero-based devices whose channels have this prefix, and their columns."""
    columns = {}
    for column, name in enumerate(recording.channels or []):
        if found := re.fullmatch(rf"{prefix}([0-9]{{1,9}})", name):
            if not 1 <= int(found[1]) <= count:
                raise FofbError(f"its channel {name} is not one of the ring's")
            columns[int(found[1]) - 1] = column
    devices = sorted(columns)
    return np.array(devices, np.intp), np.array([columns[each] for each in devices], np.intp)


def _used(devices: Indices, numbers: list[int]) -> Indices:
    used = np.flatnonzero(np.isin(devices + 1, numbers))
    return used if len(used) else np.arange(len(devices))


def _unbroken_rows(recording: Recording, frame: int | None, most: int) -> range:
    """Return up to `most` rows without a gap, round `frame` or else at the end."""
    at = recording.shape[0] - 1 if frame is None else frame
    edges = [0, *recording.gaps.tolist(), recording.shape[0]]
    stop = min(at + 1 + most // 2, *(edge for edge in edges if edge > at))
    return range(max(stop - most, *(edge for edge in edges if edge <= at)), stop)


def _coming_to_rest(currents: Signals, near: int, rate_hz: float) -> int | None:
    """Return the sample near `near` from which every output stands still, as after any trip."""
    changes = 1 + np.flatnonzero(np.diff(currents.values, axis=0).any(axis=1))
    rests = changes[np.diff(changes, append=len(currents.values)) > AT_REST_S * rate_hz]
    rests = rests[np.abs(rests - near) < CLOCK_ERROR_S * rate_hz]
    return int(rests[np.abs(rests - near).argmin()]) if len(rests) else None
