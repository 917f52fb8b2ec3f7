"""The PVs that compute one plane's candidate, and give the gate's figures for it."""

import numpy as np

from fofb_service.arrays import Floats

from .kinds import Group, Kind, Pv, Severity, command
from .scope import Scope

DOUBLE, LONG, ENUM, STRING, TEXT = Kind.DOUBLE, Kind.LONG, Kind.ENUM, Kind.STRING, Kind.TEXT


def _figure(
    name: str, description: str, key: str, units: str, precision: int, note: str = ""
) -> Pv:
    return Pv(
        name,
        DOUBLE,
        description,
        lambda s: getattr(s.figures, key),
        units=units,
        precision=precision,
        note=note,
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
CANDIDATE = Group("The candidate gains", per_plane=True, control=True, version=lambda s: (
    s.plane.candidate.current, s.plane.candidate.objection,
), pvs=[
    command("COMPUTE", "Design and check a candidate", lambda s, op: s.plane.candidate.compute(op),
            note="The put succeeds even if the candidate fails the gate, so read `GATE` "
                 "afterwards."),
    Pv("GAINS", STRING, "Id of the candidate",
       lambda s: s.candidate.gated.gains.id if s.plane.candidate.current else ""),
    Pv("GATE", ENUM, "Whether LOAD would take the candidate", _gate,
       choices=("No candidate", "Passes", "Fails", "Outdated"),
       severity=lambda s: Severity(_gate(s) == "Fails"),
       note="`Outdated` means that a setting or the matrix file has changed since `COMPUTE`."),
    Pv("GATE:REASON", TEXT, "Why LOAD would refuse the candidate",
       lambda s: s.plane.candidate.objection or ""),
    Pv("STABLE", ENUM, "Whether the candidate's loop is stable",
       lambda s: {0: "Yes", None: "Undecided"}.get(s.figures.unstable_poles, "No"),
       choices=("No", "Yes", "Undecided"),
       note="`Undecided` means that the numerical test could not tell, and the gate then refuses "
            "the candidate."),
    Pv("COND", DOUBLE, "Condition number of the matrix",
       lambda s: s.candidate.gated.conditions["condition"],
       precision=1,
       note="This is the condition number of the GSVD's factor X, which has the singular values of "
            "the response matrix over the devices in use."),
    _figure("PEAK", "Peak of the sensitivity S", "peak_db", "dB", 2),
    _figure("PEAK:FREQ", "Frequency of the peak of S", "peak_hz", "Hz", 0),
    _figure("PEAK:LOW", "Peak of S at low frequencies", "low_peak_db", "dB", 2,
            note="It covers the frequencies up to a five-hundredth of the sample rate."),
    _figure("DELTAMAX", "Matrix error that is surely tolerated", "delta_max", "mm/A", 4,
            note="No error in the matrix whose norm is below this value, Δmax, can make the loop "
                 "unstable."),
    _figure("EFFORT:SLOW", "Peak gain to the slow correctors", "slow_gain", "A/mm", 2,
            note="This is the most current that a millimetre of disturbance asks of the slow "
                 "array."),
    _figure("EFFORT:FAST", "Peak gain to the fast correctors", "fast_gain", "A/mm", 2,
            note="This is the most current that a millimetre of disturbance asks of the fast "
                 "array."),
    Pv("TOLERANCE", DOUBLE, "Random matrix error that is tolerated",
       lambda s: s.figures.matrix_tolerance, precision=4,
       severity=lambda s: Severity(_fragile(s)),
       note="It comes from random trials, and is a fraction of the matrix's norm, as the key "
            "`matrix_error` is. It is MINOR below 0.01."),
    _figure("MARGIN:DELAY", "Delay margin", "delay_margin", "samples", 1,
            note="The loop becomes unstable with this much more delay."),
    _figure("MARGIN:GAIN", "Gain margin", "gain_margin", "", 2,
            note="The loop becomes unstable if the ring's response is larger by this factor."),
    _figure("PEAK:ROBUST", "Peak of S with errors in the correctors", "robust_peak_db", "dB", 2,
            note="This is the highest peak in random trials with the keys `gain_error` and "
                 "`bandwidth_error`."),
    Pv("PEAK:MATRIX", DOUBLE, "Peak of S with errors in the matrix",
       lambda s: s.figures.matrix_peak_db, units="dB", precision=2,
       note="This is the highest peak in random trials with the key `matrix_error`. A larger "
            "`leak` lowers a peak at DC, and a larger `MU` lowers a peak above DC."),
    _figure("BW:MEDIAN", "Median of the modes' bandwidths", "median_bandwidth_hz", "Hz", 1),
    Pv("BW:MODES", DOUBLE, "Bandwidth of each mode", _mode_bandwidths,
       length="bpms", units="Hz", precision=1,
       note="A mode's bandwidth is the frequency at which its S rises to -3 dB. The strongest mode "
            "is first, and unused elements are 0."),
    Pv("UNCONTROLLED", LONG, "Number of uncontrolled orbit directions",
       lambda s: s.candidate.uncontrolled,
       note="This is the number of independent orbit patterns that the slow array cannot make, and "
            "that the loop therefore leaves uncorrected."),
    Pv("CURVE:S", DOUBLE, "Largest singular value of S",
       lambda s: s.candidate.analysis.sensitivity_db if s.figures.stable else None,
       length="curve", units="dB", precision=2, note="Its frequencies are in `FREQ:CURVE`."),
    Pv("CURVE:DELTAMAX", DOUBLE, "Tolerated matrix error, by frequency",
       lambda s: s.candidate.analysis.delta_max if s.figures.stable else None,
       length="curve", units="mm/A", precision=4, note="Its frequencies are in `FREQ:CURVE`."),
], introduction=(
    "The candidate is the gain set that `COMPUTE` has designed from the settings. [The "
    "gate](../explanations/gate.md) checks its stability and margins before it may be loaded, and "
    "these PVs give the gate's figures. S is the sensitivity: the orbit with the loop closed, "
    "divided by the orbit with the loop open."
))
# fmt: on

GROUPS = (CANDIDATE,)
