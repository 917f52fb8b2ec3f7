"""The hand-over, which the next shift inherits: the loops' states, the alarms, the devices and the
gains."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...config import Config, Plane
from ...errors import FofbError
from ...machine import load_machine
from ...store import Load, Settings
from .archive import Archive, Decoder, number, text, waveform
from .coverage import Coverage
from .loop import LATENCY_S, STATES, GainsLoaded, without_advice
from .series import Sample, Series, pv_of

TEXT_ALARMS = ("STREAM", "INTERNAL", "RELOAD", "PERMIT", "COMPUTE", "STORE")
PLANE_TEXT_ALARMS = (
    *("TRIP", "CORRECTION", "LOOP", "DSP", "HELD", "GAINS", "BPM", "DEVICE"),
    *("REF", "PAUSES", "FIRMWARE", "TIMING"),
)
LIMIT_ALARMS = ("IBM:MEAN", "IBM:WORST", "IBM:FRACTION", "HEADROOM:SLOW", "HEADROOM:FAST")
LIMIT_UNITS = {"MEAN": "µm", "WORST": "µm", "FRACTION": "%", "SLOW": "A", "FAST": "A"}
"""The unit of each PV in LIMIT_ALARMS, by the last part of its name."""
SEVERITIES = {1: "MINOR", 2: "MAJOR"}
TUNING = {"bandwidth_hz": "BW_RBV", "slow_bandwidth_hz": "BW:SLOW_RBV", "mu": "MU_RBV"}


@dataclass(frozen=True)
class StandingAlarm:
    pv: str
    text: str


@dataclass(frozen=True)
class PlaneHandOver:
    """The state of one plane at the hand-over. Whatever the archive does not give is None."""

    state: str | None
    since: float | None
    """The time at which the loop entered that state, as far back as the report reads."""
    bpms_off: list[int] | None
    correctors_off: list[int] | None
    """The configuration's correctors that the running gains leave out, numbered from 1. `bpms_off`
    is the same for BPMs."""
    bpms_masked: str | None
    gains: str | None
    tuning: dict[str, float | None]
    load: GainsLoaded | None
    """The store's record of the load that brought those gains."""


@dataclass(frozen=True)
class HandOver:
    time: float | None
    """The period's end or, if that is in a gap, the gap's start. None if nothing is recorded."""
    alarms: list[StandingAlarm]
    unknown_alarms: list[str]
    """The alarms' PVs that the archive does not give."""
    planes: dict[Plane, PlaneHandOver]


def alarm_pvs(config: Config) -> dict[str, Decoder]:
    """Return every PV of the alarm tree but HEARTBEAT, whose alarm is a gap."""
    pvs: dict[str, Decoder] = {f"ALARM:{name}": text for name in TEXT_ALARMS}
    limits = [*LIMIT_ALARMS, *(f"BEAMLINE:{each.name}:FRACTION" for each in config.beamlines)]
    for plane in config.planes:
        pvs |= {pv_of(plane, f"ALARM:{name}"): text for name in PLANE_TEXT_ALARMS}
        pvs |= {pv_of(plane, name): number for name in limits}
    return pvs


def read_hand_over(
    config: Config,
    archive: Archive,
    coverage: Coverage,
    states: Mapping[Plane, Series],
    loads: Mapping[Plane, Sequence[Load]],
) -> HandOver:
    instant = max((end for _, end in coverage.recorded), default=None)

    def last(name: str, decode: Decoder) -> Sample | None:
        if instant is None:
            return None
        samples = archive.read(name, decode, instant, instant).all
        return next((sample for sample in reversed(samples) if sample.time <= instant), None)

    def value(name: str, decode: Decoder) -> Any:
        return sample.value if (sample := last(name, decode)) else None

    alarms, unknown = [], []
    for name, decode in alarm_pvs(config).items():
        sample = last(name, decode)
        if sample is None or (decode is text and sample.value is None):
            unknown.append(name)
        elif decode is text and sample.value:
            alarms.append(StandingAlarm(name, without_advice(sample.value)))
        elif sample.severity in SEVERITIES and isinstance(sample.value, float):
            unit = LIMIT_UNITS[name.rpartition(":")[2]]
            words = f"{SEVERITIES[sample.severity]}, at {sample.value:.3g} {unit}"
            alarms.append(StandingAlarm(name, words))
    planes = {
        plane: _plane(config, plane, value, states[plane], loads[plane], instant or 0.0)
        for plane in config.planes
    }
    return HandOver(instant, alarms, unknown, planes)


def _plane(
    config: Config,
    plane: Plane,
    value: Callable[[str, Decoder], Any],
    states: Series,
    loads: Sequence[Load],
    instant: float,
) -> PlaneHandOver:
    held = [
        (name, start)
        for code, name in enumerate(STATES)
        for start, end in states.when(code)
        if start <= instant < end
    ]
    state, since = held[0] if held else (None, None)
    running = [value(pv_of(plane, f"{kind}:ENABLE_RBV"), waveform) for kind in ("BPM", "COR")]
    bpms_off, correctors_off = map(_switched_off, running, _configured(config, plane))
    gains = value(pv_of(plane, "GAINS_RBV"), text) or None
    brought = (each for each in loads if each.id == gains and each.time <= instant + LATENCY_S)
    load = max(brought, key=lambda each: each.time, default=None)
    return PlaneHandOver(
        state,
        since,
        bpms_off,
        correctors_off,
        value(pv_of(plane, "BPM:MASKED"), text),
        gains,
        {key: value(pv_of(plane, name), number) for key, name in TUNING.items()},
        GainsLoaded(load.time, load.id, load.how, load.who) if load else None,
    )


def _configured(config: Config, plane: Plane) -> tuple[Sequence[bool], Sequence[bool]]:
    """Return the configuration's masks of BPMs and correctors, which are empty if unknown."""
    table = config.planes[plane]
    try:
        settings = Settings.configured(table, load_machine(plane, table, config.sample_rate_hz))
    except FofbError:  # the report may be made on a host that lacks the matrix
        return (), ()
    return settings.bpms, settings.correctors


def _switched_off(running: Any, configured: Sequence[bool]) -> list[int] | None:
    """Return the numbers, from 1, of the configured devices that the running gains leave out.

    Without a configured mask of the archive's size, every device that is out counts.
    """
    if running is None:
        return None
    wanted = np.array(configured) if len(configured) == len(running) else True
    return [int(index) + 1 for index in np.flatnonzero(wanted & (running == 0))]
