"""The PVs that compute one plane's candidate, and give the gate's figures for it."""

import numpy as np

from fofb_service.arrays import Floats

from .kinds import Group, Kind, Pv, Severity, command
from .scope import Scope

DOUBLE, LONG, ENUM, STRING, TEXT = Kind.DOUBLE, Kind.LONG, Kind.ENUM, Kind.STRING, Kind.TEXT


def _figure(name: str, description: str, key: str, units: str, precision: int) -> Pv:
    return Pv(
        name,
        DOUBLE,
        description,
        lambda s: getattr(s.figures, key),
        units=units,
        precision=precision,
    )


def _gate(scope: Scope) -> str:
    if scope.plane.candidate.current is None:
        return "No candidate"
    return (
        "Fails"
        if scope.candidate.failures
        else "Outdated"
        if scope.plane.candidate.objection
        else "Passes"
    )


def _fragile(scope: Scope) -> bool:
    return scope.plane.candidate.current is not None and scope.figures.fragile


def _mode_bandwidths(scope: Scope) -> Floats | None:
    hz = scope.candidate.analysis.mode_bandwidths_hz
    return np.pad(hz, (0, scope.length_of("bpms") - len(hz))) if scope.figures.stable else None


# fmt: off
CANDIDATE = Group("The candidate", per_plane=True, control=True, version=lambda s: (
    s.plane.candidate.current, s.plane.candidate.objection,
), pvs=[
    command("COMPUTE", "Design and check a candidate", lambda s, op: s.plane.candidate.compute(op)),
    Pv("GAINS", STRING, "Id of the candidate",
       lambda s: s.candidate.gated.gains.id if s.plane.candidate.current else ""),
    Pv("GATE", ENUM, "Whether LOAD would take the candidate", _gate,
       choices=("No candidate", "Passes", "Fails", "Outdated"),
       severity=lambda s: Severity(_gate(s) == "Fails"),
       note="`Outdated`: a setting has changed since COMPUTE."),
    Pv("GATE:REASON", TEXT, "Why LOAD would refuse the candidate",
       lambda s: s.plane.candidate.objection or ""),
    Pv("STABLE", ENUM, "Whether the candidate's loop is stable",
       lambda s: {0: "Yes", None: "Undecided"}.get(s.figures.unstable_poles, "No"),
       choices=("No", "Yes", "Undecided")),
    Pv("COND", DOUBLE, "Condition number of X", lambda s: s.candidate.gated.conditions["condition"],
       precision=1),
    _figure("PEAK", "Peak of the sensitivity S", "peak_db", "dB", 2),
    _figure("PEAK:FREQ", "Frequency of that peak", "peak_hz", "Hz", 0),
    _figure("PEAK:LOW", "Peak of S up to sample rate / 500", "low_peak_db", "dB", 2),
    _figure("DELTAMAX", "Matrix error that is surely tolerated", "delta_max", "mm/A", 4),
    _figure("EFFORT:SLOW", "Peak gain to the slow correctors", "slow_gain", "A/mm", 2),
    _figure("EFFORT:FAST", "Peak gain to the fast correctors", "fast_gain", "A/mm", 2),
    Pv("TOLERANCE", DOUBLE, "Random matrix error that is tolerated",
       lambda s: s.figures.matrix_tolerance, precision=4,
       severity=lambda s: Severity(_fragile(s)),
       note="A fraction, as `matrix_error` is, from trials. MINOR below 0.01."),
    _figure("MARGIN:DELAY", "Added delay that makes it unstable", "delay_margin", "samples", 1),
    _figure("MARGIN:GAIN", "Factor on the gain to be unstable", "gain_margin", "", 2),
    _figure("PEAK:ROBUST", "Peak of S with gain_error, in trials", "robust_peak_db", "dB", 2),
    Pv("PEAK:MATRIX", DOUBLE, "Peak of S with matrix_error, in trials",
       lambda s: s.figures.matrix_peak_db, units="dB", precision=2,
       note="A larger `leak` lowers a peak at DC, and a larger `MU` lowers one above DC."),
    _figure("BW:MEDIAN", "Median of the modes' bandwidths", "median_bandwidth_hz", "Hz", 1),
    Pv("BW:MODES", DOUBLE, "Where each mode's S reaches -3 dB", _mode_bandwidths,
       length="bpms", units="Hz", precision=1, note="Strongest mode first, padded with 0."),
    Pv("UNCONTROLLED", LONG, "Directions beyond the slow array's reach",
       lambda s: s.candidate.uncontrolled),
    Pv("CURVE:S", DOUBLE, "Largest singular value of S",
       lambda s: s.candidate.analysis.sensitivity_db if s.figures.stable else None,
       length="curve", units="dB", precision=2, note="Over `FREQ:CURVE`."),
    Pv("CURVE:DELTAMAX", DOUBLE, "Delta max at each frequency",
       lambda s: s.candidate.analysis.delta_max if s.figures.stable else None,
       length="curve", units="mm/A", precision=4, note="Over `FREQ:CURVE`."),
])
# fmt: on

GROUPS = (CANDIDATE,)
