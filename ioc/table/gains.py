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
GAINS = Group("The running gains", per_plane=True, control=True, pvs=[
    Pv("BUSY", STRING, "The command under way, or empty",
       lambda s: s.supervisor.operations.busy(s.plane.name)),
    Pv("GATE:WARNING", TEXT, "What to know before loading",
       lambda s: "; ".join(s.plane.candidate.warnings),
       severity=lambda s: Severity(bool(s.plane.candidate.warnings)),
       note="MINOR unless it is empty. LOAD takes the candidate all the same."),
    command("LOAD", "Put the candidate on the DSP", lambda s, op: s.plane.candidate.load(op)),
    command("ROLLBACK", "Return to the gain set before",
            lambda s, op: s.plane.running.rollback(op)),
    Pv("RESTORE", STRING, "Write a stored set's id to load it", lambda s: "",
       write=lambda s, gains_id, op: s.plane.running.restore(op, gains_id),
       note="The first four digits or more will do. `fofb history` lists the ids."),
    Pv("GAINS_RBV", STRING, "Id of the running gain set", lambda s: s.status.gains_id or "",
       archive_s=1),
    alarm("ALARM:GAINS", "gains", "What is amiss with the running gains",
          "The DSP runs gains that the store has no record of, or could not be given its last "
          "ones. Check the readbacks, then COMPUTE and LOAD, or ROLLBACK."),
])

FIGURES = Group("Their figures and history", per_plane=True, control=True, version=lambda s: (
    s.plane.running.current, s.history,
), pvs=[
    _figure("PEAK", "peak_db", "Peak of S", "dB", 2),
    _figure("PEAK:ROBUST", "robust_peak_db", "Robust peak", "dB", 2),
    _figure("PEAK:MATRIX", "matrix_peak_db", "Peak of S with matrix_error", "dB", 2),
    _figure("TOLERANCE", "matrix_tolerance", "Tolerance", "", 4),
    _figure("MARGIN:DELAY", "delay_margin", "Delay margin", "samples", 1),
    _figure("MARGIN:GAIN", "gain_margin", "Gain margin", "", 2),
    Pv("HISTORY", TEXT, "The latest loads, with ids for RESTORE",
       lambda s: "\n".join(known(s.history).lines)),
])
# fmt: on

GROUPS = (GAINS, FIGURES)
