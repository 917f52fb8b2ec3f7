"""`fofb tune`: TUNE and LOCATE, from a recording."""

import logging
from typing import Any

import numpy as np

from ..config import Config, Plane
from ..config.write import toml_value
from ..errors import FofbError
from ..formats import Recording, open_recording
from ..formats.recordings.channels import planes_in
from ..machine import RingPlane, Selection
from ..monitor.recordings import QUIETEST_UM, ring_frames
from ..tune import Baseline, Disturbance, Segments, describe_sources, locate, propose
from .common import Arguments, config_of, show
from .gains import design_plane

log = logging.getLogger(__name__)

RATE_TOLERANCE = 0.05  # a ring's real rate is within 1 % of its nominal one


def tune_from_record(arguments: Arguments) -> None:
    config = config_of(arguments)
    with open_recording(arguments.record, arguments.variable) as record:
        _tune(arguments, config, record)


def _tune(arguments: Arguments, config: Config, record: Recording) -> None:
    results, lines = {}, []
    for plane in _planes(arguments, config, record):
        machine, present = design_plane(config, plane)
        gains, selection = present.gains, present.gains.selection
        disturbance, clock = _disturbance(record, arguments.rate, config, plane, machine, selection)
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
            lines += [f"   {k} = {toml_value(v)}" for k, v in _without_none(settings).items()]
    show(arguments, results, lines)


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _planes(arguments: Arguments, config: Config, record: Recording) -> list[Plane]:
    held = planes_in(record)
    if not held and not arguments.plane and len(config.planes) > 1:
        raise FofbError(f"{arguments.record} does not say which plane it is of: give --plane")
    wanted: list[Plane] = [arguments.plane] if arguments.plane else list(config.planes)
    if not (planes := [plane for plane in wanted if plane in held or not held]):
        raise FofbError(f"{arguments.record} holds nothing of plane {' or '.join(wanted)}")
    return planes


def _disturbance(
    record: Recording,
    rate_hz: float | None,
    config: Config,
    plane: Plane,
    machine: RingPlane,
    selection: Selection,
) -> tuple[Disturbance, float]:
    """Return the disturbance behind a record, and the record's real rate over the configured one.

    `rate_hz` overrides the rate that the record states.
    """
    record = record.oriented(lambda _, channels: channels in np.cumsum(machine.shape))
    rate_hz = (record.rate_hz or config.sample_rate_hz) if rate_hz is None else rate_hz
    nominal_hz = _nominal_rate(record.name, rate_hz, config)
    unbroken = np.diff([0, *record.gaps, record.shape[0]]).max()
    segments = Segments(selection, nominal_hz, config.monitor, unbroken)
    frames = ring_frames(record, config, plane, machine, selection.bpms, selection.correctors)
    for gap, bpms, outputs in frames:
        if gap:
            segments.gap()
        segments.feed(bpms, outputs)
        if segments.full:
            break
    try:
        disturbance = Disturbance.behind(segments, machine)
    except FofbError as error:
        raise FofbError(f"{record.name}, plane {plane}: {error}") from error
    if (um := disturbance.recorded_ibm_um) < QUIETEST_UM:
        log.warning("%s: the beam moves by only %.2g um: is %s in nm?", plane, um, record.name)
    return disturbance, rate_hz / nominal_hz


def _nominal_rate(name: str, rate_hz: float, config: Config) -> float:
    """The frames' rate on the design's own scale, as the DSP counts samples and not seconds."""
    decimation = round(config.sample_rate_hz / rate_hz) if rate_hz > 1e-3 else 0
    if not abs(decimation * rate_hz / config.sample_rate_hz - 1) < RATE_TOLERANCE:
        raise FofbError(
            f"{name} is at {rate_hz:g} Hz, which is neither sample_rate_hz "
            f"({config.sample_rate_hz:g}) nor a whole fraction of it"
        )
    return config.sample_rate_hz / decimation
