"""PVs that set, check, load and run one plane's controller."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fofb_service.config import COMPENSATORS, format_numbers
from fofb_service.config.plane import MAX_MU
from fofb_service.config.values import parse_numbers
from fofb_service.dsp import LoopState
from fofb_service.errors import FofbError
from fofb_service.supervisor.settings import mask_of

from .kinds import Group, Kind, Pv, Severity, Value, alarm, command
from .scope import Scope

DOUBLE, LONG, ENUM, STRING, TEXT = Kind.DOUBLE, Kind.LONG, Kind.ENUM, Kind.STRING, Kind.TEXT


def _pair(setting: Pv, readback: Callable[[Scope], Value]) -> list[Pv]:
    """A setting and its twin, which is read from the DSP's side of the window."""
    twin = replace(
        setting,
        name=f"{setting.name}_RBV",
        description=f"{setting.description}, running",
        read=readback,
        write=None,
        archive_s=1,
        note="",
    )
    return [setting, twin]


def _setting(name: str, kind: Kind, description: str, key: str, **more: Any) -> Pv:
    def read(scope: Scope) -> Value:
        value = scope.plane.settings.as_dict()[key]
        return 0 if value is None else value

    async def write(scope: Scope, value: Value, _: str) -> None:
        unset = key == "slow_bandwidth_hz" and value == 0
        await scope.plane.set(key, None if unset else value)

    return Pv(name, kind, description, read, write=write, **more)


def _tuning(name: str, kind: Kind, description: str, key: str, **more: Any) -> list[Pv]:
    setting = _setting(name, kind, description, key, **more)
    return _pair(setting, lambda s: getattr(s.bank.gains.tuning, key) or 0)


def _mask(name: str, description: str, key: str, note: str) -> list[Pv]:
    setting = _setting(name, LONG, description, key, length=key, limits=(0, 1), note=note)
    return _pair(setting, lambda s: mask_of(getattr(s.bank.gains.selection, key), s.length_of(key)))


def _switched_off(name: str, description: str, key: str) -> Pv:
    """The mask as a list that can be typed: which of the configuration's devices are off."""

    def read(scope: Scope) -> str:
        on, configured = (getattr(s, key) for s in (scope.plane.settings, scope.plane.configured))
        return format_numbers(np.flatnonzero(np.greater(configured, on)) + 1)

    async def write(scope: Scope, text: str, _: str) -> None:
        on, configured = (getattr(s, key) for s in (scope.plane.settings, scope.plane.configured))
        try:
            off = np.array(parse_numbers(text), int) - 1
        except ValueError as error:
            raise FofbError(str(error)) from error
        if off.max(initial=0) >= len(on):
            raise FofbError(f"the ring has only {len(on)}")
        await scope.plane.set(key, np.logical_or(on, configured) & ~mask_of(off, len(on)))

    return Pv(name, TEXT, description, read, write=write, note="The mask again, as in `5,17-19`.")


def _figure(name: str, description: str, key: str, units: str, precision: int) -> Pv:
    return Pv(
        name,
        DOUBLE,
        description,
        lambda s: getattr(s.figures, key),
        units=units,
        precision=precision,
    )


def _state(scope: Scope) -> str:
    state = scope.plane.link.state
    if state is None:
        return "Offline"
    return "Closed" if state.driving else state.name.title()


def _gate(scope: Scope) -> str:
    if scope.plane.candidate is None:
        return "No candidate"
    return (
        "Fails" if scope.candidate.failures else "Outdated" if scope.plane.objection else "Passes"
    )


def _loop_wanted(scope: Scope) -> str:
    return "Closed" if scope.plane.link.state in (LoopState.CLOSING, LoopState.CLOSED) else "Open"


# fmt: off
SETTINGS = Group("Settings", per_plane=True, control=True, version=lambda s: (
    s.plane.settings, s.plane.link.bank, s.plane.link.fault, s.plane.running,
    s.plane.reference_nm.tobytes(),
), pvs=[
    *_tuning("BW", DOUBLE, "Closed-loop bandwidth", "bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="From 0.001 Hz to below half the sample rate."),
    *_tuning("BW:SLOW", DOUBLE, "Slow array's bandwidth", "slow_bandwidth_hz",
             units="Hz", precision=2, limits=(0, 5e5),
             note="At most `BW`. A single array does not use it."),
    *_tuning("MU", DOUBLE, "Regularisation mu", "mu", precision=3, limits=(0, MAX_MU),
             note="In the square of the matrix's own units."),
    *_tuning("COMPENSATOR", ENUM, "Input compensator", "input_compensator", choices=COMPENSATORS),
    *_mask("BPM:ENABLE", "BPMs that take part", "bpms",
           "It starts as the configuration's `bpms`. Dead BPMs stay out."),
    *_mask("COR:ENABLE", "Correctors that take part", "correctors",
           "One that the configuration puts in neither array stays out."),
    _switched_off("BPM:OFF", "BPMs that are switched off", "bpms"),
    _switched_off("COR:OFF", "Correctors that are switched off", "correctors"),
    *_pair(_setting("MATRIX", TEXT, "Matrix file", "matrix",
                    note="A file inside `matrix_dir`, or empty for the configured one."),
           lambda s: s.running.settings.matrix),
    *_pair(Pv("REF", DOUBLE, "Reference orbit", lambda s: s.plane.reference_nm / 1e3,
              write=lambda s, um, _: s.plane.set_reference(um),
              length="bpms", units="um", precision=3, limits=(-1e5, 1e5),
              note="It applies at once. With the loop closed, a step is at most `trip_um` / 2."),
           lambda s: s.bank.reference_nm / 1e3),
    command("REF:CAPTURE", "Take the present orbit as reference",
            lambda s, _: s.plane.capture_reference()),
])

CANDIDATE = Group("The candidate", per_plane=True, control=True, version=lambda s: (
    s.plane.candidate, s.plane.settings,
), pvs=[
    command("COMPUTE", "Design and check a candidate", lambda s, _: s.plane.compute()),
    Pv("GAINS", STRING, "Id of the candidate",
       lambda s: s.candidate.entry.gains.id if s.plane.candidate else ""),
    Pv("GATE", ENUM, "Whether LOAD would take the candidate", _gate,
       choices=("No candidate", "Passes", "Fails", "Outdated"),
       severity=lambda s: Severity(_gate(s) == "Fails"),
       note="`Outdated`: a setting has changed since COMPUTE."),
    Pv("GATE:REASON", TEXT, "Why LOAD would refuse the candidate",
       lambda s: s.plane.objection or ""),
    Pv("STABLE", ENUM, "Whether the candidate's loop is stable",
       lambda s: {0: "Yes", None: "Undecided"}.get(s.figures.unstable_poles, "No"),
       choices=("No", "Yes", "Undecided")),
    Pv("COND", DOUBLE, "Condition number of X", lambda s: s.candidate.entry.conditions["condition"],
       precision=1),
    _figure("PEAK", "Peak of the sensitivity S", "peak_db", "dB", 2),
    _figure("PEAK:FREQ", "Frequency of that peak", "peak_hz", "Hz", 0),
    _figure("PEAK:LOW", "Peak of S up to sample rate / 500", "low_peak_db", "dB", 2),
    _figure("DELTAMAX", "Matrix error that is surely tolerated", "delta_max", "mm/A", 4),
    _figure("EFFORT:SLOW", "Peak gain to the slow correctors", "slow_gain", "A/mm", 2),
    _figure("EFFORT:FAST", "Peak gain to the fast correctors", "fast_gain", "A/mm", 2),
    Pv("UNCONTROLLED", LONG, "Directions beyond the slow array's reach",
       lambda s: s.candidate.uncontrolled),
    Pv("CURVE:S", DOUBLE, "Largest singular value of S",
       lambda s: s.candidate.analysis.sensitivity_db if s.figures.stable else None,
       length="curve", units="dB", precision=2, note="Over `FREQ:CURVE`."),
    Pv("CURVE:DELTAMAX", DOUBLE, "Delta max at each frequency",
       lambda s: s.candidate.analysis.delta_max if s.figures.stable else None,
       length="curve", units="mm/A", precision=4, note="Over `FREQ:CURVE`."),
])

LOOP = Group("Gains and the loop", per_plane=True, control=True, pvs=[
    command("LOAD", "Put the candidate on the DSP", lambda s, who: s.plane.load(who)),
    command("ROLLBACK", "Return to the gain set before", lambda s, who: s.plane.rollback(who)),
    Pv("RESTORE", STRING, "Write a stored set's id to load it", lambda s: "",
       write=lambda s, gains_id, who: s.plane.restore(gains_id, who),
       note="The first four digits or more will do. `fofb history` lists the ids."),
    Pv("GAINS_RBV", STRING, "Id of the running gain set", lambda s: s.status.gains_id or "",
       archive_s=1),
    *_pair(Pv("LOOP", ENUM, "Open or close the loop", _loop_wanted, choices=("Open", "Closed"),
              write=lambda s, to, _: s.plane.loop.open() if to == "Open" else s.plane.loop.close(),
              note="The put completes when the ramp has. It returns to `Open` after a trip."),
           lambda s: "Closed" if s.status.state.driving else "Open"),
    command("RESET", "Clear a trip", lambda s, _: s.plane.loop.reset()),
    Pv("STATE", ENUM, "The loop's state, from the DSP", _state,
       choices=("Offline", "Open", "Closed", "Tripped"), archive_s=1,
       severity=lambda s: Severity(2 * (_state(s) in ("Offline", "Tripped"))),
       note="`Closed` includes both ramps."),
    Pv("RAMP", DOUBLE, "How much of the output is applied", lambda s: 100 * s.status.ramp,
       units="%"),
    Pv("COR:SETPOINT", DOUBLE, "Slow feedback's current in each magnet",
       lambda s: s.plane.setpoints_ua / 1e6, write=lambda s, amps, _: s.plane.set_setpoints(amps),
       length="correctors", units="A", precision=4, limits=(-2000, 2000), routine=True,
       note="For the slow feedback to write. The corrector trip allows for it."),
    Pv("POSTMORTEM", TEXT, "The last trip's file",
       lambda s: str(s.supervisor.post_mortems.saved.get(s.plane.plane, ""))),
    alarm("ALARM:TRIP", "trip", "The device and cause of a trip",
          "The DSP has zeroed its outputs. Look at the device that is named, and at the file in "
          "POSTMORTEM. RESET; if the device is faulty, switch it off in its ENABLE mask, COMPUTE "
          "and LOAD; then close the loop."),
    alarm("ALARM:DSP", "dsp", "Why the DSP is offline",
          "The IOC cannot see or command the loop. Check the card, or the emulator. When it "
          "restarts it gets its gains back, with the loop open."),
    alarm("ALARM:GAINS", "gains", "What is amiss with the running gains",
          "The DSP runs gains that the store has no record of, or could not be given its last "
          "ones. Check the readbacks, then COMPUTE and LOAD, or ROLLBACK."),
])
# fmt: on

GROUPS = (SETTINGS, CANDIDATE, LOOP)
