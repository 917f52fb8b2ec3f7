"""The gate's figures for one gain set on one plant, and the verdict on them."""

import math
from dataclasses import dataclass

from ..config.limits import Limits
from ..machine import RingPlane

LEAST_TOLERANCE = 0.01
"""The relative error of an ordinary measurement of a response matrix."""
MOST_ANTIDAMPING_PER_S = 100.0
"""The largest antidamping that the gate allows. Radiation damps the energy oscillation faster than
this wherever it decays within 10 ms."""
_LOWER_DECIMATION = "it does better at one rate: lower slow_decimation"


@dataclass(frozen=True)
class Figures:
    """This class holds the gate's figures for one gain set on one plant.

    They are None if the sweep could not finish, and mean little unless `stable`.

    Those from `matrix_tolerance` to `median_bandwidth_hz` are None for an unstable loop too, where
    they were not asked for, and in a set that was stored without them.
    """

    unstable_poles: int | None
    """The number of closed-loop poles outside the unit circle, or None if that could not be
    decided."""
    peak_db: float | None = None
    """The largest singular value of S, at its highest."""
    peak_hz: float | None = None
    low_peak_db: float | None = None
    """The peak of the largest singular value of S, up to a five-hundredth of the sample rate."""
    low_peak_hz: float | None = None
    delta_max: float | None = None
    """The robustness bound, in mm/A. No error in the matrix with a smaller norm can make the loop
    unstable."""
    slow_gain: float | None = None
    """The peak norm from the disturbance to the slow array's outputs, A/mm."""
    fast_gain: float | None = None
    matrix_tolerance: float | None = None
    """The random error that 19 of 20 trials survive, in the sense of `matrix_error`."""
    delay_margin: float | None = None
    """The added samples of delay at which the loop goes unstable."""
    gain_margin: float | None = None
    """The factor on the whole plant's gain at which the loop goes unstable."""
    robust_peak_db: float | None = None
    """The highest `peak_db` in trials with the machine's `gain_error` and `bandwidth_error`; None
    if one is unstable."""
    median_bandwidth_hz: float | None = None
    """The median, over the modes, of the frequency at which each mode's S rises to -3 dB."""
    costliest_line_hz: float | None = None
    """The rejected line that does most to raise the peak of S, if any raises it."""
    antidamping_per_s: float | None = None
    """The most that the loop takes off the energy oscillation's damping, given `synchrotron_hz`."""
    matrix_peak_db: float | None = None
    """The highest `peak_db` in trials with the machine's `matrix_error`. It is None wherever
    `matrix_tolerance` is None or below that error, and in a set from an earlier release."""
    slew_um: dict[str, float] | None = None
    """The amplitude of the least sinusoidal disturbance that drives a supply at its slew rate, as
    an RMS over the BPMs. There is an entry, by name, for each array that has a
    `slew_amps_per_s`."""
    better_at_one_rate: bool = False
    """Whether the loop is unstable, or does not tolerate `matrix_error`, only for its two rates."""
    two_rate_cost_db: float | None = None
    """The amount by which S would be lower with one rate, at the frequency of the peak or of the
    low peak, whichever gains more. It is None with one rate, and for an unstable loop."""

    @property
    def stable(self) -> bool:
        return self.unstable_poles == 0

    @property
    def peak_or_inf_db(self) -> float:
        """Return `peak_db`, or infinity unless the loop is stable."""
        return self.peak_db if self.stable and self.peak_db is not None else math.inf

    @property
    def has_margins(self) -> bool:
        return self.matrix_tolerance is not None

    @property
    def fragile(self) -> bool:
        """Return whether an ordinary error in the matrix could make the loop unstable."""
        return self.matrix_tolerance is not None and self.matrix_tolerance < LEAST_TOLERANCE


def failures(figures: Figures, limits: Limits, matrix_error: float = 0.0) -> list[str]:
    """List the reasons that these gains may not be loaded.

    Margins that were not computed are not judged.
    """
    if figures.unstable_poles is None:
        undecided = "its stability cannot be decided: a pole is on the unit circle, or all but"
        return [undecided] + [_LOWER_DECIMATION] * figures.better_at_one_rate
    if not figures.stable:
        unstable = f"the loop is unstable (poles outside the unit circle: {figures.unstable_poles})"
        return (
            [unstable]
            + [_LOWER_DECIMATION] * figures.better_at_one_rate
            + _advice_on_lines(figures)
        )
    failed, excess_db = {}, 0.0
    for key, what, unit, side in [
        ("peak_db", "the peak of S", "dB", "above"),
        ("low_peak_db", "the low-frequency peak of S", "dB", "above"),
        ("delta_max", "the robustness bound", "mm/A", "below"),
        ("slow_gain", "the slow correctors' gain", "A/mm", "above"),
        ("fast_gain", "the fast correctors' gain", "A/mm", "above"),
        ("delay_margin", "the delay margin", "samples", "below"),
        ("robust_peak_db", "the peak of S with gain_error", "dB", "above"),
    ]:
        value, limit = getattr(figures, key), getattr(limits, key)
        if limit is None or (value is None and not figures.has_margins):
            continue
        if value is None:
            failed[key] = f"{what} is above limits.{key} ({limit:g}), as a trial is unstable"
        elif not (value <= limit if side == "above" else value >= limit):
            failed[key] = f"{what} is {value:.3g} {unit}, {side} limits.{key} ({limit:g})"
            excess_db = max(excess_db, value - limit if unit == "dB" else 0.0)
    found = list(failed.values())
    if failed.keys() & {"peak_db", "low_peak_db", "robust_peak_db"}:
        found += _advice_on_lines(figures)
    if (rate := figures.antidamping_per_s or 0) > MOST_ANTIDAMPING_PER_S:
        found.append(
            f"it could drive the energy oscillation at synchrotron_hz, by {rate:.0f} a second "
            f"where {MOST_ANTIDAMPING_PER_S:g} is safe"
        )
    if (tolerance := figures.matrix_tolerance) is not None and tolerance < matrix_error:
        found.append(
            f"it tolerates an error of {percent(tolerance)} in the matrix, below matrix_error "
            f"({percent(matrix_error)}): raise mu, or leave out the weakest devices"
        )
    if found and (figures.better_at_one_rate or 0 < excess_db <= (figures.two_rate_cost_db or 0)):
        found.append(_LOWER_DECIMATION)
    return found


def _advice_on_lines(figures: Figures) -> list[str]:
    if figures.costliest_line_hz is None:
        return []
    return [
        f"of the lines, the one at {figures.costliest_line_hz:g} Hz costs most: make it narrower "
        "or shallower, or drop it"
    ]


def warnings_of(figures: Figures) -> list[str]:
    """Return the warnings that a stable loop deserves, whatever the limits are."""
    found = []
    if figures.fragile:
        found.append(
            f"an error of {percent(figures.matrix_tolerance or 0)} in the matrix could make this "
            f"loop unstable, and a measured matrix is often {percent(LEAST_TOLERANCE)} out: set "
            f"matrix_error = {LEAST_TOLERANCE} in the plane's table"
        )
    if figures.has_margins and figures.robust_peak_db is None:
        found.append(
            "errors of gain_error or bandwidth_error in the correctors can make this loop "
            "unstable: raise mu"
        )
    return found


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g} %"


def describe(figures: Figures, machine: RingPlane) -> dict[str, str]:
    """Return the figures of a stable loop on `machine` in words, by name."""
    f = figures
    robust = "unstable" if f.robust_peak_db is None else f"{f.robust_peak_db:.2f} dB"
    sizes = {"gains": machine.gain_error, "bandwidths": machine.bandwidth_error}
    errors = [f"{percent(size)} in the correctors' {what}" for what, size in sizes.items() if size]
    robust += f" with errors of {' and '.join(errors)}"
    words = {
        "peak of S": f"{f.peak_db:.2f} dB at {f.peak_hz:.4g} Hz",
        "low peak": f"{f.low_peak_db:.2f} dB at {f.low_peak_hz:.3g} Hz",
        "delta max": f"{f.delta_max:.3g} mm/A",
        "effort": f"{f.slow_gain:.3g} A/mm slow, {f.fast_gain:.3g} A/mm fast",
        "tolerance": f"an error of {percent(f.matrix_tolerance or 0)} in the matrix, in trials",
        "margins": f"{f.delay_margin:.3g} samples of delay, {f.gain_margin:.3g} times the gain",
        "robust peak": robust if errors else "not tried, as gain_error is 0",
        "matrix peak": _describe_matrix_peak(f, machine.matrix_error),
        "bandwidth": f"{f.median_bandwidth_hz:.3g} Hz in the median mode",
    }
    if f.antidamping_per_s is not None:
        words["antidamping"] = f"at most {f.antidamping_per_s:.0f} a second, at synchrotron_hz"
    if f.slew_um:
        sizes_um = " and ".join(f"{um:.3g} um ({name})" for name, um in f.slew_um.items())
        words["slew"] = f"slew_amps_per_s is reached by a worst-case sinusoid of {sizes_um}"
    return words


def _describe_matrix_peak(figures: Figures, matrix_error: float) -> str:
    if not matrix_error:
        return "not tried, as matrix_error is 0"
    peak = "unstable" if figures.matrix_peak_db is None else f"{figures.matrix_peak_db:.2f} dB"
    return f"{peak} with an error of {percent(matrix_error)} in the matrix"
