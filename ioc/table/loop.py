"""PVs that open and close one plane's loop, and say what the DSP is doing."""

from fofb_service.dsp import LoopState

from .kinds import Group, Kind, Pv, Severity, alarm, command, with_readback
from .scope import Scope

DOUBLE, ENUM, TEXT = Kind.DOUBLE, Kind.ENUM, Kind.TEXT


def _state(scope: Scope) -> str:
    state = scope.plane.dsp.state
    if state is None:
        return "Offline"
    return "Closed" if state.driving else state.name.title()


def _loop_wanted(scope: Scope) -> str:
    return "Closed" if scope.plane.dsp.state in (LoopState.CLOSING, LoopState.CLOSED) else "Open"


# fmt: off
LOOP = Group("The loop", per_plane=True, control=True, pvs=[
    *with_readback(
        Pv("LOOP", ENUM, "Open or close the loop", _loop_wanted, choices=("Open", "Closed"),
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
    Pv("POSTMORTEM", TEXT, "The last trip's file",
       lambda s: str(s.supervisor.post_mortems.saved.get(s.plane.name, ""))),
    alarm("ALARM:TRIP", "trip", "The device and cause of a trip",
          "The DSP has zeroed its outputs. Look at the device that is named, and at the file in "
          "POSTMORTEM. RESET; if the device is faulty, switch it off in its ENABLE mask, COMPUTE "
          "and LOAD; then close the loop."),
    alarm("ALARM:LOOP", "loop", "Why the loop is open, unasked",
          "The beam has no fast feedback. When the cause has passed, close the loop. To leave it "
          "open and clear this alarm, write Open to LOOP."),
    alarm("ALARM:DSP", "dsp", "Why the DSP cannot be driven",
          "The IOC cannot see or command the loop. Check the card, or the emulator. When it "
          "restarts it gets its gains back, with the loop open. If its ring is not the "
          "configuration's, only Open and RESET work until you mend one of the two."),
])
# fmt: on

GROUPS = (LOOP,)
