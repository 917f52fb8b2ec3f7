"""PVs that put a gain set on one plane's DSP."""

from .kinds import Group, Kind, Pv, Severity, alarm, command

STRING, TEXT = Kind.STRING, Kind.TEXT


# fmt: off
GAINS = Group("The running gains", per_plane=True, control=True, pvs=[
    Pv("GATE:WARNING", TEXT, "What to know before loading",
       lambda s: "; ".join(s.plane.candidate.warnings),
       severity=lambda s: Severity(bool(s.plane.candidate.warnings)),
       note="MINOR unless it is empty. LOAD takes the candidate all the same."),
    command("LOAD", "Put the candidate on the DSP", lambda s, who: s.plane.candidate.load(who)),
    command("ROLLBACK", "Return to the gain set before",
            lambda s, who: s.plane.running.rollback(who)),
    Pv("RESTORE", STRING, "Write a stored set's id to load it", lambda s: "",
       write=lambda s, gains_id, who: s.plane.running.restore(gains_id, who),
       note="The first four digits or more will do. `fofb history` lists the ids."),
    Pv("GAINS_RBV", STRING, "Id of the running gain set", lambda s: s.status.gains_id or "",
       archive_s=1),
    alarm("ALARM:GAINS", "gains", "What is amiss with the running gains",
          "The DSP runs gains that the store has no record of, or could not be given its last "
          "ones. Check the readbacks, then COMPUTE and LOAD, or ROLLBACK."),
])
# fmt: on

GROUPS = (GAINS,)
