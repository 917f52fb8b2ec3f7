"""The check that stands between a design and the beam."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats
from ..config.limits import Limits
from ..design import GainSet
from ..machine import Machine
from .loop import Loop
from .stability import LOWEST_ANGLE, UndecidedError, count_unstable_poles

LOW_BAND = 2 * math.pi / 500
CURVE_POINTS = 200
_BLOCKS = ("S", "magnets", "slow", "fast")


@dataclass(frozen=True)
class Figures:
    """The numbers are None if the sweep could not finish, and mean little unless `stable`."""

    unstable_poles: int | None
    """None where that could not be decided."""
    peak_db: float | None = None
    """The largest singular value of S, at its highest."""
    peak_hz: float | None = None
    low_peak_db: float | None = None
    """The same, up to a five-hundredth of the sample rate."""
    low_peak_hz: float | None = None
    delta_max: float | None = None
    """mm/A. No error in the matrix with a smaller norm can make the loop unstable."""
    slow_gain: float | None = None
    """The peak norm from the disturbance to the slow array's outputs, A/mm."""
    fast_gain: float | None = None

    @property
    def stable(self) -> bool:
        return self.unstable_poles == 0


@dataclass(frozen=True, eq=False)
class Analysis:
    figures: Figures
    sensitivity_db: Floats
    """The largest singular value of S over `curve_frequencies`."""
    delta_max: Floats


def curve_frequencies(sample_rate_hz: float) -> Floats:
    return np.geomspace(LOWEST_ANGLE, math.pi, CURVE_POINTS) * sample_rate_hz / (2 * math.pi)


def analyse(gains: GainSet, machine: Machine) -> Analysis:
    """Judge gains on any machine of their ring's size, whichever they were designed for."""
    return analyse_loop(Loop.on(gains, machine), machine.dynamics.sample_rate_hz)


def analyse_loop(loop: Loop, sample_rate_hz: float) -> Analysis:
    """One sweep gives the verdict, and the norms at its stops. Each peak is then refined."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    norms: dict[str, dict[float, float]] = {block: {} for block in _BLOCKS}

    def visit(angle: float, inverse: Complexes) -> None:
        response = loop.response(angle, inverse, np.complex64)
        for block, curve in norms.items():
            curve[angle] = _norm_estimate(getattr(response, block))

    try:
        poles = count_unstable_poles(loop, visit)
    except UndecidedError:
        return Analysis(Figures(None), np.zeros(CURVE_POINTS), np.zeros(CURVE_POINTS))
    norms["S"][LOW_BAND] = _norm(loop, "S", LOW_BAND)

    hz = sample_rate_hz / (2 * math.pi)
    peak, peak_at = _peak(loop, "S", norms["S"], math.pi)
    low_peak, low_peak_at = _peak(loop, "S", norms["S"], LOW_BAND)
    magnets, slow, fast = (_peak(loop, block, norms[block], math.pi)[0] for block in _BLOCKS[1:])
    figures = Figures(
        poles, _db(peak), peak_at * hz, _db(low_peak), low_peak_at * hz, 1 / magnets, slow, fast
    )

    def curve(block: str) -> Floats:
        angles, values = np.array(sorted(norms[block].items())[1:]).T
        smooth = PchipInterpolator(np.log(angles), np.log(np.maximum(values, 1e-30)))
        return np.exp(smooth(np.log(curve_frequencies(2 * math.pi))))

    return Analysis(figures, 20 * np.log10(curve("S")), 1 / curve("magnets"))


def failures(figures: Figures, limits: Limits) -> list[str]:
    """Why these gains may not be loaded; nothing if they may."""
    if figures.unstable_poles is None:
        return ["its stability cannot be decided: a pole is on the unit circle, or all but"]
    if not figures.stable:
        return [f"the loop is unstable (poles outside the unit circle: {figures.unstable_poles})"]
    found = []
    for key, what, unit, side in [
        ("peak_db", "the peak of S", "dB", "above"),
        ("low_peak_db", "the low-frequency peak of S", "dB", "above"),
        ("delta_max", "the robustness bound", "mm/A", "below"),
        ("slow_gain", "the slow correctors' gain", "A/mm", "above"),
        ("fast_gain", "the fast correctors' gain", "A/mm", "above"),
    ]:
        value, limit = getattr(figures, key), getattr(limits, key)
        if limit is not None and not (value <= limit if side == "above" else value >= limit):
            found.append(f"{what} is {value:.3g} {unit}, {side} limits.{key} ({limit:g})")
    return found


def _db(gain: float) -> float:
    return 20 * math.log10(max(gain, 1e-30))


def _peak(loop: Loop, block: str, curve: dict[float, float], top: float) -> tuple[float, float]:
    """The highest norm up to the angle `top`, and where it is."""
    from scipy.optimize import minimize_scalar  # slow to import

    angles, values = np.array(sorted(item for item in curve.items() if item[0] <= top)).T
    if not values.any():
        return 0.0, 0.0

    def estimate(angle: float) -> float:
        return _norm_estimate(getattr(loop.response(angle, None, np.complex64), block))

    # A summit between stops can be a little above both, so the runner-up gets a look too.
    padded = np.pad(values, 1)
    summits = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    summits = summits[np.argsort(-values[summits])][:2]
    found = []
    for i in summits[values[summits] > 0.97 * values.max()].tolist():
        at = float(angles[i])
        if 0 < i < len(angles) - 1:
            bounds, options = (angles[i - 1], angles[i + 1]), {"xatol": 0.02 * at, "maxiter": 8}
            best = minimize_scalar(lambda angle: -estimate(angle), bounds=bounds, options=options)  # type: ignore[call-overload]
            at = float(best.x) if -best.fun > values[i] else at
        found.append((_norm(loop, block, at), at))
    return max(found)


def _norm(loop: Loop, block: str, angle: float) -> float:
    matrix = getattr(loop.response(angle), block)
    gram = matrix.conj().T @ matrix if len(matrix) > loop.size else matrix @ matrix.conj().T
    return math.sqrt(np.linalg.eigvalsh(gram)[-1])


def _norm_estimate(matrix: Complexes, steps: int = 16) -> float:
    """The largest singular value in a Krylov subspace: a close bound from below."""
    rows, columns = matrix.shape
    steps = min(steps, rows + 1, columns)
    if not rows:
        return 0.0
    basis, images = np.zeros((steps, columns), matrix.dtype), np.zeros((steps, rows), matrix.dtype)
    vector = np.cos(np.arange(columns) ** 2 + 1.0).astype(matrix.dtype)
    for k in range(steps):
        before = np.linalg.norm(vector)
        for _ in range(2):
            vector -= (basis[:k] @ vector.conj()).conj() @ basis[:k]
        length = np.linalg.norm(vector)
        if not length > 1e-5 * before:
            break
        basis[k] = vector / length
        images[k] = image = matrix @ basis[k]
        vector = ((image / max(np.linalg.norm(image), 1e-30)).conj() @ matrix).conj()
    wide = images.astype(complex)
    return math.sqrt(max(np.linalg.eigvalsh(wide @ wide.conj().T)[-1], 0.0))
