"""The PVs that put a gain set on one plane's DSP, and say what runs there."""

from .kinds import Group, Kind, Pv, Severity, alarm, command
from .scope import known

STRING, TEXT = Kind.STRING, Kind.TEXT


def _figure(name: str, key: str, description: str, units: str, precision: int) -> Pv:
    return Pv(
        f"{name}_RBV",
        Kind.DOUBLE,
        f"{description}, running",
        lambda s: getattr(s.running.figures, key),
        units=units,
        precision=precision,
        archive_s=1,
    )


# fmt: off
GAINS = Group("Loading gains", per_plane=True, control=True, pvs=[
    Pv("BUSY", STRING, "The command that is under way",
       lambda s: s.supervisor.operations.busy(s.plane.name),
       note="It is empty while no command is running in this plane."),
    Pv("GATE:WARNING", TEXT, "Warnings about the candidate",
       lambda s: "; ".join(s.plane.candidate.warnings),
       severity=lambda s: Severity(bool(s.plane.candidate.warnings)),
       note="It is MINOR unless it is empty. A warning does not stop `LOAD`."),
    command("LOAD", "Put the candidate on the DSP", lambda s, op: s.plane.candidate.load(op),
            note="The loop may be open or closed. The IOC refuses a candidate that has failed the "
                 "gate or is outdated."),
    command("ROLLBACK", "Return to the previous gain set",
            lambda s, op: s.plane.running.rollback(op),
            note="Each further write goes back by one more gain set."),
    Pv("RESTORE", STRING, "Load an earlier gain set by its id", lambda s: "",
       write=lambda s, gains_id, op: s.plane.running.restore(op, gains_id),
       note="Write the gain set's id, or at least its first four digits. `HISTORY` and `fofb "
            "history` list the ids."),
    Pv("GAINS_RBV", STRING, "Id of the running gain set", lambda s: s.status.gains_id or "",
       archive_s=1),
    alarm("ALARM:GAINS", "gains", "What is wrong with the running gains",
          "Either the DSP runs gains of which the store has no record, or the IOC could not give "
          "the DSP its last gains back. Check the readbacks to see what is running. Then press "
          "COMPUTE and LOAD, or press ROLLBACK."),
])

FIGURES = Group("Figures and history of the running gains", per_plane=True, control=True,
                version=lambda s: (s.plane.running.current, s.history), pvs=[
    _figure("PEAK", "peak_db", "Peak of S", "dB", 2),
    _figure("PEAK:ROBUST", "robust_peak_db", "Robust peak of S", "dB", 2),
    _figure("PEAK:MATRIX", "matrix_peak_db", "Peak of S with matrix_error", "dB", 2),
    _figure("TOLERANCE", "matrix_tolerance", "Tolerated matrix error", "", 4),
    _figure("MARGIN:DELAY", "delay_margin", "Delay margin", "samples", 1),
    _figure("MARGIN:GAIN", "gain_margin", "Gain margin", "", 2),
    Pv("HISTORY", TEXT, "The latest loads, with ids for RESTORE",
       lambda s: "\n".join(known(s.history).lines)),
], introduction=(
    "Each readback has the gate's figure for the gain set that the DSP is running. It means the "
    "same as the candidate's PV of that name."
))
# fmt: on

GROUPS = (GAINS, FIGURES)
