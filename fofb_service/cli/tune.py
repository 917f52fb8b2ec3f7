"""`fofb tune`: TUNE and LOCATE, from a recording."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from ..config import Config, Plane
from ..errors import FofbError
from ..formats import Recording, open_recording
from ..machine import Machine, Selection
from ..tune import Baseline, Disturbance, Segments, describe_sources, locate, propose
from .common import Arguments, config_of, show
from .gains import design_plane

log = logging.getLogger(__name__)

Piece = tuple[bool, NDArray[Any], NDArray[Any]]
"""Whether a gap comes before it; samples x every BPM; samples x every corrector."""


def tune_from_record(arguments: Arguments) -> None:
    config, results, lines = config_of(arguments), {}, []
    for plane in _planes(arguments, config):
        machine, present = design_plane(config, plane)
        gains, selection = present.gains, present.gains.selection
        disturbance, clock = _disturbance(arguments, config, plane, machine, selection)
        baseline = Baseline.of(machine, config.planes[plane], selection)
        proposal = propose(baseline, config.limits, disturbance)
        sources = locate(disturbance, machine, selection.bpms, clock)
        settings = (proposal.tuning or gains.tuning).model_dump(mode="json")
        settings["lines"] = [_without_none(line) for line in settings["lines"]]
        results[plane] = settings | {
            "changed": proposal.tuning is not None,
            "ibm_um": proposal.predicted.ibm_um,
            "ibm_now_um": proposal.now.ibm_um,
            "ibm_recorded_um": disturbance.recorded_ibm_um,
            "peak_db": proposal.figures.peak_db,
            "sources": [{"hz": s.hz, "um": s.um, "corrector": s.number or None} for s in sources],
        }
        lines.append(f"{plane}: {proposal.summary}")
        lines += [f"   source: {words}" for words in describe_sources(sources, machine)]
        if proposal.tuning:
            lines.append(f"   For [planes.{plane}]:")
            lines += [f"   {k} = {_toml(v)}" for k, v in _without_none(settings).items()]
    show(arguments, results, lines)


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{k} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _simulated_planes(arguments: Arguments) -> list[str]:
    """Those of a file from `fofb simulate`; none for any other file."""
    with suppress(OSError, BadZipFile), ZipFile(arguments.record) as archive:
        names = set(archive.namelist()) if arguments.variable is None else set()
        return [p for p in "xy" if {f"{p}_bpms.npy", f"{p}_outputs.npy"} <= names]
    return []


def _planes(arguments: Arguments, config: Config) -> list[Plane]:
    if not (held := _simulated_planes(arguments)):
        with open_recording(arguments.record, arguments.variable) as record:
            held = sorted({name[0] for name in record.channels or ()})
        if not held and not arguments.plane and len(config.planes) > 1:
            raise FofbError(f"{arguments.record} does not say which plane it is of: give --plane")
    wanted: list[Plane] = [arguments.plane] if arguments.plane else list(config.planes)
    if not (planes := [plane for plane in wanted if plane in held or not held]):
        raise FofbError(f"{arguments.record} holds nothing of plane {' or '.join(wanted)}")
    return planes


def _disturbance(
    arguments: Arguments, config: Config, plane: Plane, machine: Machine, selection: Selection
) -> tuple[Disturbance, float]:
    """Also the record's real rate over the configured one."""
    path, simulated = arguments.record, bool(_simulated_planes(arguments))
    with open_recording(path, f"{plane}_bpms" if simulated else arguments.variable) as record:
        rate_hz = record.rate_hz or config.sample_rate_hz
        if simulated:
            with np.load(path, allow_pickle=False) as arrays:
                rate_hz = float(arrays.get("rate_hz", rate_hz))
            pieces = _simulated(path, plane, record, machine)
        else:
            pieces = _recorded(record, config, plane, machine, selection)
        rate_hz = rate_hz if arguments.rate is None else arguments.rate
        nominal_hz = _nominal_rate(path, rate_hz, config)
        unbroken = np.diff([0, *record.gaps, record.shape[0]]).max()
        segments = Segments(selection, nominal_hz, config.monitor, unbroken)
        for gap, bpms, outputs in pieces:
            if gap:
                segments.gap()
            segments.feed(bpms, outputs)
            if segments.full:
                break
    try:
        return Disturbance.behind(segments, machine), rate_hz / nominal_hz
    except FofbError as error:
        raise FofbError(f"{path}, plane {plane}: {error}") from error


def _nominal_rate(path: Path, rate_hz: float, config: Config) -> float:
    """The frames' rate on the design's own scale, as the DSP counts samples and not seconds."""
    decimation = round(config.sample_rate_hz / rate_hz) if rate_hz > 1e-3 else 0
    if not abs(decimation * rate_hz / config.sample_rate_hz - 1) < 0.05:
        raise FofbError(
            f"{path} is at {rate_hz:g} Hz, which is neither sample_rate_hz "
            f"({config.sample_rate_hz:g}) nor a whole fraction of it"
        )
    return config.sample_rate_hz / decimation


def _simulated(path: Path, plane: Plane, bpms: Recording, machine: Machine) -> Iterator[Piece]:
    with open_recording(path, f"{plane}_outputs") as outputs:
        if (bpms.shape[1], outputs.shape[1]) != machine.shape or outputs.shape[0] != bpms.shape[0]:
            raise FofbError("{} is not of this ring, which is {} x {}".format(path, *machine.shape))
        theirs = (piece for _, piece in outputs.pieces())
        waiting = next(theirs)
        for _, piece in bpms.pieces():
            while len(waiting) < len(piece):
                waiting = np.vstack([waiting, next(theirs)])
            yield False, piece, waiting[: len(piece)]
            waiting = waiting[len(piece) :]


def _recorded(
    record: Recording, config: Config, plane: Plane, machine: Machine, selection: Selection
) -> Iterator[Piece]:
    bpms, correctors = _columns(record, config, plane, machine)
    if len(missing := selection.bpms[bpms[selection.bpms] < 0]):
        raise FofbError(f"{record.name} lacks {machine.name_bpms(missing)} of plane {plane}")
    missing = selection.correctors[correctors[selection.correctors] < 0]
    if len(missing) == len(selection.correctors):
        log.warning("%s: %s has no correctors, so the loop is taken as open", plane, record.name)
    elif len(missing):
        lacking = machine.name_correctors(np.sort(missing))
        raise FofbError(f"{record.name} lacks {lacking} of plane {plane}")
    for start, piece in record.pieces():
        yield start in record.gaps, piece[:, bpms], piece[:, correctors] * (correctors >= 0)


def _columns(record: Recording, config: Config, plane: Plane, machine: Machine) -> list[Any]:
    """The record's column for every BPM, and for every corrector; -1 where it has none."""
    bpms, correctors = machine.shape
    if record.channels is None:
        if record.shape[1] not in (bpms, bpms + correctors):
            raise FofbError(
                f"{record.name} has {record.shape[1]} channels, but it needs the ring's {bpms} "
                f"BPMs, and then its {correctors} correctors unless the loop was open"
            )
        columns = np.arange(bpms + correctors)
        return np.split(np.where(columns < record.shape[1], columns, -1), [bpms])
    named, found = {name: i for i, name in enumerate(record.channels)}, []
    for kind, count, first_id in [
        ("bpm", bpms, 1),
        ("corrector", correctors, config.stream.corrector_first_id),
    ]:
        by_id = [
            named.get(f"{plane}:id:{first_id + i}", -1) if first_id else -1 for i in range(count)
        ]
        found.append(
            np.array([named.get(f"{plane}:{kind}:{i + 1}", c) for i, c in enumerate(by_id)])
        )
    return found
