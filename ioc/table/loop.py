"""The PVs that open and close one plane's loop, and say what the DSP is doing."""

from fofb_service.config import format_numbers
from fofb_service.dsp import LoopState
from fofb_service.dsp.stops import STOP_CAUSES

from .kinds import Group, Kind, Pv, Severity, alarm, command, with_readback
from .scope import Scope, known

DOUBLE, ENUM, TEXT = Kind.DOUBLE, Kind.ENUM, Kind.TEXT
_SEVERITIES = {"Offline": Severity.MAJOR, "Tripped": Severity.MAJOR, "Held": Severity.MINOR}
_TRIPS = tuple(cause for cause in STOP_CAUSES.values() if cause.alarm != "ALARM:LOOP")
_CORRECTIONS, _OPENINGS = (
    tuple(cause for cause in STOP_CAUSES.values() if cause.alarm == name)
    for name in ("ALARM:CORRECTION", "ALARM:LOOP")
)


def _state(scope: Scope) -> str:
    state = scope.plane.dsp.state
    if state is None:
        return "Offline"
    return "Closed" if state.driving and state is not LoopState.HELD else state.name.title()


def _loop_running(scope: Scope) -> str:
    known(scope.plane.dsp.state)
    return "Closed" if _state(scope) == "Closed" else "Open"


def _loop_wanted(scope: Scope) -> str:
    """Return Closed for a loop that is closing, closed or held, as writing back what was read must
    never drop the currents."""
    status = scope.plane.dsp.status
    return "Closed" if status and (status.state.feedback or status.held) else "Open"


def _load_percent(scope: Scope) -> float:
    return 100 * known(scope.status.load)


def _overruns(scope: Scope) -> int | None:
    """Return the count of late samples, or None if it is not known.

    Firmware without a clock cannot see a late sample, so its count of 0 says nothing.
    """
    status = scope.status
    return status.overruns % 2**31 if status.overruns or status.load else None


# fmt: off
LOOP = Group("The loop", per_plane=True, control=True, pvs=[
    *with_readback(
        Pv("LOOP", ENUM, "Open or close the loop", _loop_wanted, choices=("Open", "Closed"),
           write=lambda s, to, op: (s.plane.loop.open if to == "Open" else s.plane.loop.close)(op),
           note="The put completes when the ramp has. While currents are held it reads "
                "`Closed`; writing that resumes, and `Open` ramps to zero."),
        _loop_running),
    command("HOLD", "Stop the feedback, keep the currents", lambda s, op: s.plane.loop.hold(op)),
    command("RESET", "Clear a trip", lambda s, op: s.plane.loop.reset(op)),
    Pv("STATE", ENUM, "The loop's state, from the DSP", _state,
       choices=("Offline", "Open", "Closed", "Tripped", "Held"), archive_s=1,
       severity=lambda s: _SEVERITIES.get(_state(s), Severity.NO_ALARM),
       note="`Closed` includes both ramps."),
    Pv("RAMP", DOUBLE, "How much of the output is applied", lambda s: 100 * s.status.ramp,
       units="%", note="After a trip, 100 means that the DSP holds its currents."),
    Pv("BPM:MASKED", TEXT, "The BPMs that the DSP has set aside",
       lambda s: format_numbers(bpm + 1 for bpm in s.status.masked), archive_s=1,
       severity=lambda s: Severity(bool(s.status.masked)), note="As in `5,17-19`."),
    command("BPM:UNMASK", "Take back the masked BPMs", lambda s, op: s.plane.loop.unmask(op)),
    command("COR:RELEASE", "Ramp out left-out correctors' currents",
            lambda s, op: s.plane.left_out.release(op)),
    Pv("PAUSES", Kind.LONG, "Jumps of the whole beam waited out",
       lambda s: s.status.pauses % 2**31, archive_s=1, note="Since the DSP started."),
    Pv("EXCITING", ENUM, "Whether the DSP plays an excitation",
       lambda s: "Yes" if s.status.exciting else "No", choices=("No", "Yes"), archive_s=1),
    Pv("DSP:LAYOUT", Kind.LONG, "The window layout of the DSP's firmware",
       lambda s: s.plane.dsp.can.layout),
    Pv("DSP:LOAD", DOUBLE, "The busiest core's share of its time", _load_percent,
       units="%", precision=1, archive_s=1,
       note="The largest in the last second, by the firmware's own clock. It is INVALID if "
            "there is none, as with released firmware and the emulator."),
    Pv("DSP:OVERRUNS", Kind.LONG, "Samples that were late or missed", _overruns, archive_s=1,
       note="Since the DSP started. Without a clock, it is INVALID until the first is counted."),
    Pv("POSTMORTEM", TEXT, "The last stop's file",
       lambda s: str(s.supervisor.post_mortems.saved.get(s.plane.name, ""))),
    alarm("ALARM:TRIP", "trip", "The device and cause of a trip",
          "The DSP has stopped the feedback, and zeroed or held its outputs as on_trip says. "
          "TRIP:ADVICE gives the way back, and fofb report draws the file in POSTMORTEM.", _TRIPS),
    alarm("ALARM:CORRECTION", "correction", "That correction_limit_um stopped it",
          "The readings are a stale buffer, or the loop's own currents moved the beam further "
          "than was asked. TRIP:ADVICE gives the way back.", _CORRECTIONS),
    alarm("ALARM:BPM", "bpm", "Which BPMs are masked, and why",
          "The loop goes on without these BPMs, so the orbit there is not held. If they have "
          "recovered, write BPM:UNMASK. If not, list them in BPM:OFF, COMPUTE and LOAD; the loop "
          "can stay closed."),
    alarm("ALARM:HELD", "held", "That the currents are held",
          "The orbit is drifting uncorrected. Write Closed to LOOP to resume, or Open to ramp the "
          "currents out."),
    alarm("ALARM:DEVICE", "device", "Devices that drift or do not act",
          "The loop follows a BPM that drifts, and winds up a dead corrector. Switch the device "
          "off, COMPUTE and LOAD. Then COR:RELEASE, before a corrector is repaired."),
    alarm("ALARM:REF", "ref", "Why the reference is not reached",
          "The correctors in use cannot make that orbit, and the beam waits part of the way. "
          "Write the earlier REF again."),
    alarm("ALARM:PAUSES", "pauses", "That the loop pauses too often",
          "The loop may be unstable at a high frequency: ROLLBACK. If something else keeps kicking "
          "the beam, raise jump_um."),
    alarm("ALARM:TIMING", "timing", "That the DSP has overrun lately",
          "Late outputs add delay, and a late core trips the loop. If DSP:LOAD is near 100 %, "
          "fofb analyse says which cores and slow_decimation would fit. If not, look for lost "
          "frames. If DSP:OVERRUNS counts every sample, a core has hung and its correctors keep "
          "their currents: restart the DSP."),
    alarm("ALARM:FIRMWARE", "firmware", "Protections that the firmware lacks",
          "The configuration turns on protections that the DSP's firmware is too old for, so the "
          "loop runs without them. Rebuild the firmware with this release's runtime, or take "
          "those keys out until then."),
    alarm("ALARM:LOOP", "loop", "Why the loop is open, unasked",
          "The beam has no fast feedback. TRIP:ADVICE gives the way back. To leave the loop "
          "open and clear this alarm, write Open to LOOP.", _OPENINGS),
    alarm("ALARM:DSP", "dsp", "Why the DSP cannot be driven",
          "The IOC cannot see or command the loop. Check the card, its link, and that no other "
          "IOC is on it. A DSP that restarts gets its gains back, with the loop open. If its ring "
          "is not the configuration's, only Open, HOLD and RESET work."),
])
# fmt: on

GROUPS = (LOOP,)
