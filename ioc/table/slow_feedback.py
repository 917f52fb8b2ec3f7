"""The PVs for the slow feedback that runs beside one plane's loop."""

from .kinds import Group, Kind, Pv

DOUBLE = Kind.DOUBLE


# fmt: off
SLOW_FEEDBACK = Group("The slow feedback", per_plane=True, control=True, pvs=[
    Pv("COR:SETPOINT", DOUBLE, "Slow feedback's current in each magnet",
       lambda s: s.plane.slow_feedback.setpoints_amps,
       write=lambda s, amps, op: s.plane.slow_feedback.set_setpoints(op, amps),
       length="correctors", units="A", precision=4, limits=(-2000, 2000), routine=True,
       note="The slow feedback writes it, so that the trip on a magnet's current allows for that "
            "current. It drives no magnet. After both the IOC and the DSP have restarted, it is "
            "INVALID until it is written again."),
    Pv("COR:MEAN", DOUBLE, "Mean current that the loop adds",
       lambda s: s.plane.slow_feedback.mean_amps, length="correctors", units="A", precision=6,
       archive_s=60,
       note="This is the current in each magnet that the slow feedback should take over."),
    Pv("RF:STEP", DOUBLE, "RF change that unloads the correctors",
       lambda s: s.plane.slow_feedback.rf_step_hz, units="Hz", precision=2, archive_s=10,
       deadband=0.05,
       note="Add this step to the RF frequency to take the dispersive pattern of currents off the "
            "correctors. It is INVALID in a plane that has no dispersion."),
], introduction=(
    "These PVs let [a slow orbit feedback](../how-to/work-with-a-slow-feedback.md) take over the "
    "loop's mean currents."
))
# fmt: on

GROUPS = (SLOW_FEEDBACK,)
