"""The PVs that give one plane's orbit and currents, beside what they should be."""

import numpy as np

from fofb_service.arrays import Floats

from .kinds import Group, Kind, Pv, of_the_spectra
from .scope import Scope

DOUBLE = Kind.DOUBLE


def orbit_error(scope: Scope) -> Floats:
    """Return the mean orbit minus the reference in µm at every BPM, and 0 at one that is not
    monitored."""
    bpms = scope.spectra.bpms
    return bpms.over_ring(bpms.mean - scope.plane.reference.nm[bpms.devices]) / 1e3


def controlled_error(scope: Scope) -> Floats:
    return orbit_error(scope)[np.setdiff1d(scope.live.controlled, scope.masked)]


def _rms(scope: Scope) -> float | None:
    error = controlled_error(scope)
    return float(np.sqrt(np.mean(error**2))) if len(error) else None


def share_of_limits(scope: Scope, added_ua: Floats) -> Floats:
    """Return each current that the loop adds, in % of the nearer of that corrector's limits.

    The clip is on what the loop adds, and the trip on that and the setpoint together.
    """
    slow_feedback, limits = scope.plane.slow_feedback, scope.limits
    of_clip = added_ua / limits.clips_ua(scope.view.machine.array_of)
    of_trip = (slow_feedback.setpoints_ua + added_ua) / limits.corrector_limit_ua
    return 100 * np.where(np.abs(of_clip) > np.abs(of_trip), of_clip, of_trip)


# fmt: off
ERROR = of_the_spectra("The orbit's error", control=True, pvs=[
    Pv("ORBIT:ERROR", DOUBLE, "ORBIT minus REF", orbit_error,
       length="bpms", units="um", precision=3,
       note="It is 0 at a BPM that this IOC does not monitor. It changes only when `ORBIT` does, "
            "so it lags a change of `REF` by a second or two."),
    Pv("ORBIT:RMS", DOUBLE, "RMS of ORBIT:ERROR", _rms,
       units="um", precision=3, archive_s=1, deadband=0.002,
       note="It covers the controlled BPMs that are not masked."),
])

CURRENTS = Group("The correctors' mean currents", per_plane=True, control=True, version=lambda s: (
    s.health.heartbeat, s.plane.dsp.state,
), pvs=[
    Pv("COR:FRACTION", DOUBLE, "Mean current as a share of its limit",
       lambda s: share_of_limits(s, 1e6 * s.plane.slow_feedback.mean_amps),
       length="correctors", units="%", precision=2,
       note="The limit is the corrector's output limit or its trip level, whichever is nearer. For "
            "the trip level, the current includes `COR:SETPOINT`."),
])
# fmt: on

GROUPS = (ERROR, CURRENTS)
