"""PVs for the slow feedback that runs beside one plane's loop."""

from .kinds import Group, Kind, Pv

DOUBLE = Kind.DOUBLE


# fmt: off
SLOW_FEEDBACK = Group("The slow feedback", per_plane=True, control=True, pvs=[
    Pv("COR:SETPOINT", DOUBLE, "Slow feedback's current in each magnet",
       lambda s: s.plane.slow_feedback.setpoints_ua / 1e6,
       write=lambda s, amps, _: s.plane.slow_feedback.set_setpoints(amps),
       length="correctors", units="A", precision=4, limits=(-2000, 2000), routine=True,
       note="For the slow feedback to write. The corrector trip allows for it."),
])
# fmt: on

GROUPS = (SLOW_FEEDBACK,)
