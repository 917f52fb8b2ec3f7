"""The check that stands between a design and the beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, decibels
from ..design import GainSet, element_rms
from ..machine import ARRAY_NAMES, SLOW, Array, RingPlane
from .curves import first_crossings, interpolate, peak_angle
from .energy import antidamping_per_s
from .figures import Figures, warnings_of
from .linear import Inverse, Product, norm, norm_estimate
from .lines import costliest_line
from .loop import Loop, Response
from .margins import gain_and_delay_margins
from .slew import slew_limited_um
from .stability import LOWEST_OMEGA, MarginalPoleError, count_unstable_poles, has_no_unstable_poles
from .trials import CorrectorErrors, matrix_peak, robust_peak, tolerated_error
from .two_rates import with_cost_of_two_rates

LOW_BAND = 2 * math.pi / 500
CURVE_POINTS = 200
_MIN_EXPOSURE_RATIO = 1.02
"""A frequency gets trials of its own only if it is more exposed than DC by this factor."""
# The Krylov steps for each block's norm. The singular values of S crowd together at the top.
_STEPS = {"S": 16, "magnets": 8} | dict.fromkeys(ARRAY_NAMES, 8)


@dataclass(frozen=True, eq=False)
class GateResult:
    figures: Figures
    sensitivity_db: Floats
    """The largest singular value of S over `curve_frequencies`."""
    delta_max: Floats
    mode_bandwidths_hz: Floats
    """The frequency at which uᵀ S u rises to -3 dB, for each left singular vector u of the plant,
    strongest first. It is 0 for a mode that is not corrected by that much even at DC."""
    exposed_omegas: frozenset[float] = frozenset()
    """The frequencies at which an error in the matrix does most, where the margins were found."""

    @property
    def warnings(self) -> list[str]:
        return warnings_of(self.figures)


def curve_frequencies(sample_rate_hz: float) -> Floats:
    return np.geomspace(LOWEST_OMEGA, math.pi, CURVE_POINTS) * sample_rate_hz / (2 * math.pi)


def is_stable(gains: GainSet, machine: RingPlane) -> bool:
    """Return whether the loop is stable, at about a fifth of the cost of `analyse`.

    A loop whose stability cannot be decided counts as unstable.
    """
    return has_no_unstable_poles(Loop.on(gains, machine))


def analyse(gains: GainSet, machine: RingPlane, margins: bool = True) -> GateResult:
    """Judge gains on any machine of their ring's size, whichever they were designed for.

    Leaving out the `margins`, and the trials with them, saves about a third of the time.
    """
    loop, rate_hz = Loop.on(gains, machine), machine.dynamics.sample_rate_hz
    by_array = [2 * math.pi * array.dynamics.corrector_hz / rate_hz for array in machine.arrays]
    corners = np.repeat(by_array, loop.plant.counts)
    errors = CorrectorErrors(machine.gain_error, machine.bandwidth_error, corners)
    analysis = analyse_loop(
        loop, rate_hz, errors, element_rms(machine), margins, machine.matrix_error, machine.arrays
    )
    figures = analysis.figures
    figures = replace(
        figures,
        costliest_line_hz=costliest_line(gains, machine.dynamics, figures.peak_hz),
        antidamping_per_s=antidamping_per_s(loop, machine, gains.selection.bpms)
        if figures.stable
        else None,
    )
    figures = with_cost_of_two_rates(figures, gains, machine, analysis.exposed_omegas)
    return replace(analysis, figures=figures)


def analyse_loop(
    loop: Loop,
    sample_rate_hz: float,
    errors: CorrectorErrors | None = None,
    element: float | None = None,
    margins: bool = True,
    matrix_error: float = 0.0,
    arrays: Sequence[Array] = (),
) -> GateResult:
    """Compute the gate's figures for a loop.

    One sweep gives the stability and the norms on its frequency grid, and all the other figures
    start from those.

    `element` is the size in mm/A of which `matrix_error` and `matrix_tolerance` are fractions: by
    default, the RMS of the loop's own matrix. The `arrays` give their slew rates.
    """
    sweep = _Sweep(loop.in_basis(loop.plant.modes))
    loop, hz = sweep.loop, sample_rate_hz / (2 * math.pi)
    try:
        poles = count_unstable_poles(loop, sweep.visit)
    except MarginalPoleError:
        return GateResult(
            Figures(None), np.zeros(CURVE_POINTS), np.zeros(CURVE_POINTS), np.zeros(0)
        )
    grid, bandwidths = np.array(sorted(sweep.modes)), sweep.bandwidths() * hz
    sweep.norms["S"][LOW_BAND] = sweep.exact_norm("S", LOW_BAND)

    (peak, peak_at), (low_peak, low_peak_at) = sweep.peak("S"), sweep.peak("S", LOW_BAND)
    magnets, magnets_at = sweep.peak("magnets")
    slow_gain, fast_gain = (sweep.peak(name)[0] for name in ARRAY_NAMES)
    peaks = decibels(peak), peak_at * hz, decibels(low_peak), low_peak_at * hz
    figures = Figures(poles, *peaks, 1 / magnets, slow_gain, fast_gain)
    exposed: frozenset[float] = frozenset()
    if figures.stable and margins:
        exposed = frozenset(sweep.most_exposed(magnets_at))
        gain_margin, delay_margin = gain_and_delay_margins(loop, grid)
        element = element or math.sqrt(np.mean(loop.plant.R**2))
        tolerance = tolerated_error(loop, exposed) / element
        robust = robust_peak(loop, errors, sweep.norms["S"]) if errors else peak
        wrong_matrix: float | None = peak
        if tolerance < matrix_error:  # some trials are unstable, so their S means nothing
            wrong_matrix = None
        elif matrix_error:
            wrong_matrix = matrix_peak(loop, matrix_error * element, sweep.norms["S"])
        slew_um = {
            array.name: slew_limited_um(loop, array, sweep.norms[array.name], sample_rate_hz)
            for array in arrays
            if math.isfinite(array.slew_amps_per_s) and any(sweep.norms[array.name].values())
        }
        figures = replace(
            figures,
            slew_um=slew_um or None,
            matrix_tolerance=tolerance,
            delay_margin=delay_margin,
            gain_margin=gain_margin,
            robust_peak_db=robust and decibels(max(robust, peak)),
            matrix_peak_db=wrong_matrix and decibels(max(wrong_matrix, peak)),
            median_bandwidth_hz=float(np.median(bandwidths[: loop.plant.counts[SLOW]])),
        )
    curves = decibels(sweep.curve("S")), 1 / sweep.curve("magnets")
    return GateResult(figures, *curves, bandwidths, exposed)


class _Sweep:
    """This class keeps the norms from each frequency of the stability sweep.

    The loop is in mode space.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.norms: dict[str, dict[float, float]] = {block: {} for block in _STEPS}
        self.modes: dict[float, Floats] = {}
        self._exposure: dict[float, float] = {}
        self._exact: dict[tuple[str, float], float] = {}

    def visit(self, omega: float, inverse: Complexes) -> None:
        inverse = np.ascontiguousarray(inverse, np.complex64)
        for block, curve in self.norms.items():
            numerator = self.loop.numerator(block, omega)
            curve[omega] = norm_estimate(Product(numerator, inverse), _STEPS[block])
            if block == "S":
                diagonal = np.einsum("ij,ji->i", numerator, inverse)
                self.modes[omega] = np.abs(diagonal[: min(self.loop.plant.R.shape)]).astype(float)
        # The 2-norm bounds the Frobenius norm, so most frequencies cannot be as exposed as DC.
        if self.norms["magnets"][omega] * math.sqrt(self.loop.size) >= self._exposure.get(0.0, 0):
            magnets = Response(self.loop, omega, inverse).magnets
            self._exposure[omega] = math.sqrt(np.vdot(magnets, magnets).real)

    def peak(self, block: str, top: float = math.inf) -> tuple[float, float]:
        """Return the highest norm up to the frequency `top`, and where it is."""
        curve = {omega: value for omega, value in self.norms[block].items() if omega <= top}
        if not any(curve.values()):
            return 0.0, 0.0

        def estimate(omega: float) -> float:
            inverse = Inverse(self.loop.return_difference(omega))
            return norm_estimate(Product(self.loop.numerator(block, omega), inverse), _STEPS[block])

        at = peak_angle(curve, estimate)
        return self.exact_norm(block, at), at

    def exact_norm(self, block: str, omega: float) -> float:
        if (block, omega) not in self._exact:
            self._exact[block, omega] = norm(self.loop.response(omega).block(block))
        return self._exact[block, omega]

    def curve(self, block: str) -> Floats:
        omegas, values = np.array(sorted(self.norms[block].items())[1:]).T
        return interpolate(omegas, values, curve_frequencies(2 * math.pi))

    def bandwidths(self) -> Floats:
        omegas = sorted(self.modes)[1:]
        values = np.array([self.modes[omega] for omega in omegas])
        return first_crossings(np.array(omegas), values, math.sqrt(0.5))

    def most_exposed(self, peak_at: float) -> set[float]:
        """Return DC, and the frequencies at which a random error in the matrix would do more harm.

        Its effect goes with the Frobenius norm of the response to the magnets where many modes
        share in it, and with the 2-norm, which peaks at `peak_at`, where few do.
        """
        exposure, norms = self._exposure, self.norms["magnets"]
        widest = max(exposure, key=exposure.__getitem__)
        return {
            0.0,
            widest if exposure[widest] > _MIN_EXPOSURE_RATIO * exposure[0.0] else 0.0,
            peak_at
            if max(norms.values()) > _MIN_EXPOSURE_RATIO * max(norms[0.0], norms[widest])
            else 0.0,
        }
