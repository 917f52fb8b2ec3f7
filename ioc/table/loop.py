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
LOOP = Group("The loop and the DSP", per_plane=True, control=True, pvs=[
    *with_readback(
        Pv("LOOP", ENUM, "Open or close the loop", _loop_wanted, choices=("Open", "Closed"),
           write=lambda s, to, op: (s.plane.loop.open if to == "Open" else s.plane.loop.close)(op),
           note="The put completes when the ramp has ended. While the currents are held, `LOOP` "
                "reads `Closed`. Writing `Closed` then resumes the feedback, and writing `Open` "
                "ramps the currents to zero."),
        _loop_running),
    command("HOLD", "Stop the feedback, keep the currents", lambda s, op: s.plane.loop.hold(op),
            note="`STATE` then reads `Held`."),
    command("RESET", "Clear a trip", lambda s, op: s.plane.loop.reset(op),
            note="The loop is then open, or held if the trip kept its currents."),
    Pv("STATE", ENUM, "The loop's state, from the DSP", _state,
       choices=("Offline", "Open", "Closed", "Tripped", "Held"), archive_s=1,
       severity=lambda s: _SEVERITIES.get(_state(s), Severity.NO_ALARM),
       note="`Closed` includes the ramps of closing and of opening. `Offline` means that the IOC "
            "cannot drive the DSP, and `ALARM:DSP` says why."),
    Pv("RAMP", DOUBLE, "How much of the output is applied", lambda s: 100 * s.status.ramp,
       units="%",
       note="It rises as the loop closes, and falls as the loop opens. After a trip, 100 means "
            "that the DSP is holding its currents."),
    Pv("BPM:MASKED", TEXT, "The BPMs that the DSP has masked",
       lambda s: format_numbers(bpm + 1 for bpm in s.status.masked), archive_s=1,
       severity=lambda s: Severity(bool(s.status.masked)),
       note="The DSP ignores the readings of [a masked BPM](../explanations/bad-readings.md). The "
            "key `on_bad_bpm` says whether a bad BPM is masked. The list has the form `5,17-19`."),
    command("BPM:UNMASK", "Use the masked BPMs again", lambda s, op: s.plane.loop.unmask(op)),
    command("COR:RELEASE", "Ramp switched-off correctors to zero",
            lambda s, op: s.plane.left_out.release(op),
            note="A corrector that a load takes out of the running loop keeps its last current "
                 "until you write this command."),
    Pv("PAUSES", Kind.LONG, "Number of times the loop has paused",
       lambda s: s.status.pauses % 2**31, archive_s=1,
       note="With the key `jump_um`, the loop pauses when the whole beam jumps, as at an "
            "injection. The count is since the DSP started."),
    Pv("EXCITING", ENUM, "Whether the DSP plays an excitation",
       lambda s: "Yes" if s.status.exciting else "No", choices=("No", "Yes"), archive_s=1,
       note="The excitation is the test signal of a measurement."),
    Pv("DSP:LAYOUT", Kind.LONG, "The window layout of the DSP's firmware",
       lambda s: s.plane.dsp.can.layout,
       note="This is the version of [the memory layout](window.md) that the firmware shares with "
            "the IOC."),
    Pv("DSP:LOAD", DOUBLE, "Load of the DSP's busiest core", _load_percent,
       units="%", precision=1, archive_s=1,
       note="It is the largest share of its time that any core needed in the last second, by the "
            "firmware's own clock. It is INVALID if the firmware has no clock, as with the "
            "firmware of earlier releases and with the emulator."),
    Pv("DSP:OVERRUNS", Kind.LONG, "Samples that were late or missed", _overruns, archive_s=1,
       note="The count is since the DSP started. If the firmware has no clock, the PV is INVALID "
            "until the first overrun is counted."),
    Pv("POSTMORTEM", TEXT, "Post-mortem file of the last stop",
       lambda s: str(s.supervisor.post_mortems.saved.get(s.plane.name, "")),
       note="The file holds the stream from around the stop, and `fofb report` draws it."),
    alarm("ALARM:TRIP", "trip", "The device and cause of a trip",
          "The DSP has tripped: it has stopped the feedback to protect the beam. It has zeroed its "
          "outputs or is holding them, as the key on_trip says. Read TRIP:ADVICE for the steps "
          "that bring the loop back. To see what happened, run fofb report on the file that "
          "POSTMORTEM names.", _TRIPS),
    alarm("ALARM:CORRECTION", "correction", "Why correction_limit_um tripped the loop",
          "One of the two guards that correction_limit_um turns on has tripped the loop. Either a "
          "BPM was replaying old readings, or the loop's own currents moved the beam further than "
          "the reference asked for. Read TRIP:ADVICE for the steps that bring the loop "
          "back.", _CORRECTIONS),
    alarm("ALARM:BPM", "bpm", "Which BPMs are masked, and why",
          "The DSP has masked the BPMs that the alarm names, and ignores their readings. The loop "
          "goes on, but does not hold the orbit at those BPMs. If ORBIT:ERROR shows that they "
          "have recovered, press BPM:UNMASK. Unmasking a BPM that is still wrong moves the beam by "
          "its error. If they have not recovered, add them to BPM:OFF, and then press COMPUTE and "
          "LOAD, which also load any other setting that differs from its readback. The loop can "
          "stay closed meanwhile."),
    alarm("ALARM:HELD", "held", "Whether the currents are being held",
          "The feedback has stopped and the correctors keep their currents, so nothing corrects "
          "the orbit's drift. Write Closed to LOOP to resume the feedback, or write Open to ramp "
          "the currents to zero."),
    alarm("ALARM:DEVICE", "device", "Devices that drift or do not act",
          "The IOC has found a BPM that drifts, or a corrector that has no effect on the beam. The "
          "loop moves the beam to follow such a BPM, and keeps raising the current of such a "
          "corrector. Add the device to BPM:OFF or COR:OFF, and then press COMPUTE and LOAD. For a "
          "corrector, also press COR:RELEASE, with the loop closed, before it is repaired. "
          "Otherwise the current that has built up will kick the beam."),
    alarm("ALARM:REF", "ref", "Why the reference is not reached",
          "The correctors in use cannot make the orbit in REF, so the beam has stopped part of the "
          "way there. Write the earlier reference to REF again."),
    alarm("ALARM:PAUSES", "pauses", "Whether the loop pauses too often",
          "The whole beam jumps so often that the loop keeps pausing. The loop may be unstable at "
          "a high frequency, and if so, press ROLLBACK to return to the previous gains. If "
          "something else keeps kicking the beam, raise jump_um in the configuration."),
    alarm("ALARM:TIMING", "timing", "Whether the DSP has overrun recently",
          "The DSP has recently been late with a sample, or has missed one. Late outputs add delay "
          "to the loop, and a late core trips it. If DSP:LOAD is near 100 %, run fofb analyse, "
          "which says how many cores and what slow_decimation the design needs. If the load is "
          "lower, look for frames that are lost on their way to the card. If DSP:OVERRUNS counts "
          "every sample, a core has hung and its correctors keep their currents: restart the DSP."),
    alarm("ALARM:FIRMWARE", "firmware", "Protections that the firmware lacks",
          "The configuration turns on protections that the DSP's firmware is too old to provide, "
          "so the loop runs without them. Rebuild the firmware with this release's runtime. Until "
          "then, you can clear the alarm by taking those keys out of the configuration."),
    alarm("ALARM:LOOP", "loop", "Why the loop opened by itself",
          "The loop is open though no operator opened it, so the beam has no fast feedback. Read "
          "TRIP:ADVICE for the steps that bring the loop back. To leave the loop open and clear "
          "this alarm, write Open to LOOP.", _OPENINGS),
    alarm("ALARM:DSP", "dsp", "Why the DSP cannot be driven",
          "The IOC cannot see or command the loop. Check the card and the link to it, and check "
          "that no other IOC is using the card. If the DSP has restarted, the IOC gives it its "
          "gains back and leaves the loop open. If the DSP is set up for another ring than the "
          "configuration's, you can only write Open to LOOP, press HOLD or press RESET."),
], introduction=(
    "See [how to close, hold and open the loop](../how-to/close-the-loop.md)."
))
# fmt: on

GROUPS = (LOOP,)
