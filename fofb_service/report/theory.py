"""The figures that follow from the design alone."""

from dataclasses import dataclass

import numpy as np

from ..analysis import GateResult, Loop
from ..arrays import Floats, decibels
from ..config import FullTuning, RejectedLine
from ..design import Design
from ..machine import ARRAY_NAMES, Dynamics, RingPlane
from .page import COLOURS, Picture, label, panels, picture


@dataclass(frozen=True, eq=False)
class Sweep:
    """The singular values of a loop over `hz`, each from a full SVD."""

    hz: Floats
    largest_db: Floats
    smallest_db: Floats
    slow: Floats
    fast: Floats
    delta_max: Floats


def sweep(
    loop: Loop, sample_rate_hz: float, points: int = 160, lines: tuple[RejectedLine, ...] = ()
) -> Sweep:
    hz, rows = _frequencies(sample_rate_hz, points, lines), []
    for omega in 2 * np.pi * hz / sample_rate_hz:
        r = loop.response(omega)
        S, slow, fast, magnets = (
            np.linalg.svd(m, compute_uv=False) for m in map(r.block, ("S", *ARRAY_NAMES, "magnets"))
        )
        rows.append([*decibels(S[[0, -1]]), slow[0], fast.max(initial=0), 1 / magnets[0]])
    return Sweep(hz, *np.array(rows).T)


def _frequencies(rate_hz: float, points: int, lines: tuple[RejectedLine, ...]) -> Floats:
    """Return frequencies that are evenly spread in the logarithm, with more in each notch."""
    steps = np.array([0, 0.05, 0.2, 0.5, 1, 1.9])
    notches = [line.hz + line.half_width_hz * np.append(steps, -steps) for line in lines]
    return np.unique(np.concatenate([np.geomspace(1e-5, 0.5, points) * rate_hz, *notches]))


def theory_figures(
    design: Design, machine: RingPlane, tuning: FullTuning, sweeps: dict[str, Sweep]
) -> list[Picture]:
    """Draw the pictures of a design's theory.

    `sweeps` holds the loop under each choice of compensators, by its name in the legend.
    """
    pictures = [
        _modes(design, tuning, machine.units),
        _bode(design, machine.dynamics),
        _sensitivity(sweeps),
        _effort(sweeps),
        _robustness(sweeps),
    ]
    return [*pictures, _angles(design)] if len(design.sigma_f) else pictures


def _modes(design: Design, tuning: FullTuning, units: str) -> Picture:
    figure, (left, right) = panels(2)
    sigma, mu = design.singular_values, tuning.mu or 1.0
    number = np.arange(1, len(sigma) + 1)
    weighted = np.append(tuning.mode_weights, np.ones(len(sigma)))[: len(sigma)] * sigma**2
    left.semilogy(number, sigma, ".", color=COLOURS[0])
    for each, colour in zip((mu / 10, mu, mu * 10), COLOURS[1:], strict=True):
        poles = tuning.bandwidth_hz * weighted / (weighted + each)
        right.semilogy(number, poles, color=colour, label=f"μ = {each:g}")
    label(left, f"Singular value ({units})", "Mode")
    label(right, "Closed-loop pole (Hz)", "Mode")
    left.margins(x=0.02)
    return picture(
        figure,
        "Singular values and closed-loop poles",
        "Regularisation slows the weak modes: each pole is the bandwidth times σ² / (σ² + μ). "
        "Like the paper's, this leaves out the delay and the slow array's lower bandwidth.",
    )


def modes_picture(design: Design, machine: RingPlane, analysis: GateResult) -> Picture:
    """Draw what the whole loop, which must be stable, does for each mode."""
    figure, (left, right) = panels(2)
    hz, loop = analysis.mode_bandwidths_hz, Loop.on(design.gains, machine)
    number = np.arange(1, len(hz) + 1)
    left.plot(number[hz > 0], hz[hz > 0], ".", color=COLOURS[2])
    if median := analysis.figures.median_bandwidth_hz:
        left.axhline(median, color=COLOURS[1], label=f"Median, {median:.3g} Hz")
        left.set_yscale("log")
    static = np.linalg.norm(loop.response(0).S @ loop.plant.modes[:, : len(hz)], axis=0)
    right.plot(number, 100 * static, ".", color=COLOURS[2])
    label(left, "Bandwidth (Hz)", "Mode")
    label(right, "Static error that is left (%)", "Mode")
    right.set_ylim(-3, 103)
    for axes in (left, right):
        axes.set_xlim(0, len(hz) + 1)
    return picture(
        figure,
        "What each mode gets",
        "A mode's bandwidth is where its sensitivity rises to −3 dB, in the whole loop. With "
        "matrix_error, the modes too weak to be known keep part of a static error. One that keeps "
        "over 71 % has no bandwidth.",
    )


def _bode(design: Design, dynamics: Dynamics) -> Picture:
    figure, (left, right) = panels(2)
    gains, sample_rate_hz = design.gains, dynamics.sample_rate_hz
    hz = _frequencies(sample_rate_hz, 500, gains.tuning.lines)
    omegas = 2 * np.pi * hz / sample_rate_hz
    slow, fast = [path.q.over(omegas) for path in gains.paths] * dynamics.responses(omegas)
    curves = {"Single array": slow}
    if len(design.sigma_f):
        curves = {"SISO: slow array alone": slow, "TISO: both arrays": slow + fast}
    for (name, T), colour in zip(curves.items(), COLOURS[1:], strict=False):
        left.semilogx(hz, decibels(abs(1 - T)), color=colour, label=f"S, {name}")
        left.semilogx(hz, decibels(abs(T)), "--", color=colour, label=f"T, {name}")
        degrees = np.degrees(np.unwrap(np.angle(T)))
        right.semilogx(hz, degrees, "--", color=colour, label=f"T, {name}")
    left.set_ylim(-60, 10)
    right.set(ylim=(-360, 10), yticks=range(-360, 1, 90))
    label(left, "Magnitude (dB)", loc="lower center")
    label(right, "Phase (degrees)")
    return picture(
        figure,
        "Bode plots of one mode",
        "The sensitivity S and its complement T = 1 − S, before any compensator.",
    )


def _sensitivity(sweeps: dict[str, Sweep]) -> Picture:
    figure, (left, right) = panels(2)
    for (name, each), colour in zip(sweeps.items(), COLOURS, strict=False):
        for axes in (left, right):
            axes.semilogx(each.hz, each.largest_db, color=colour, label=name)
        left.semilogx(each.hz, each.smallest_db, "--", color=colour)
    left.set_ylim(bottom=-70)
    right.set_ylim(-3, 5)
    label(left, "Singular values of S (dB)", title="Largest (solid) and smallest (dashed)")
    label(right, "Largest singular value of S (dB)", title="Near 0 dB")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    for axes in (left, right):
        axes.get_legend().remove()
    return picture(
        figure,
        "Sensitivity with each compensator",
        "Every disturbance's gain lies between the two curves. Above 0 dB, some are amplified.",
    )


def _effort(sweeps: dict[str, Sweep]) -> Picture:
    arrays = [a for a in ("slow", "fast") if any(getattr(s, a).any() for s in sweeps.values())]
    figure, all_axes = panels(len(arrays), sharey=True)
    for array, axes in zip(arrays, all_axes, strict=True):
        for (name, each), colour in zip(sweeps.items(), COLOURS, strict=False):
            axes.loglog(each.hz, getattr(each, array), color=colour, label=name)
        label(axes, "Largest gain (A/mm)", title=f"{array.title()} array")
    return picture(
        figure, "Input sensitivities", "The most current that a millimetre of disturbance asks for."
    )


def _robustness(sweeps: dict[str, Sweep]) -> Picture:
    figure, (axes,) = panels(1)
    for (name, each), colour in zip(sweeps.items(), COLOURS, strict=False):
        axes.loglog(each.hz, each.delta_max, color=colour, label=name)
    label(axes, "Δmax (mm/A)")
    return picture(
        figure,
        "Robustness",
        "An error in the response matrix whose norm is below the whole curve cannot make the loop "
        "unstable. The lowest point is usually at DC, where integral action inverts the slow array "
        "whatever μ is. Setting matrix_error raises it.",
    )


def _angles(design: Design) -> Picture:
    figure, all_axes = panels(2)
    in_modes = design.modes.T @ design.X
    bases = {"X": in_modes, "Xμ": in_modes / design.gamma[:, None]}
    edges = np.arange(len(in_modes) + 1) + 0.5
    for (name, basis), axes in zip(bases.items(), all_axes, strict=True):
        cosines = np.abs(basis / np.linalg.norm(basis, axis=0)).clip(max=1)
        mesh = axes.pcolormesh(edges, edges, np.degrees(np.arccos(cosines)).T, cmap="magma")
        mesh.set_clim(0, 90)
        label(axes, f"Column of {name}", "Column of U")
        axes.axhline(len(design.sigma_f) + 0.5, color=COLOURS[2])
    figure.colorbar(mesh, ax=all_axes, label="Angle (degrees)")
    return picture(
        figure,
        "Angles between generalised and ordinary modes",
        "Columns below the line are the modes that both arrays reach. At 90°, the ordinary mode "
        "has no part in the generalised one.",
    )
