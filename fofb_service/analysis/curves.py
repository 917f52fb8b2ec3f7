"""Reads smooth curves, their peaks and their crossings from a sweep's coarse frequency grid."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Floats

_PEAK_CANDIDATE_RATIO = 0.9
"""The fraction of the highest sample above which a peak is refined. The grid is fine enough that no
peak gains more."""


def interpolate(omegas: Floats, values: Floats, wanted: Floats) -> Floats:
    """Interpolate positive `values`, with a row for each of the rising `omegas`, at `wanted`.

    The curve is PCHIP in the logarithms, a cubic that does not overshoot. It takes three
    frequencies or more. SciPy's gives the same, but importing that would add 24 MB to COMPUTE's
    process.
    """
    x, y = np.log(omegas), np.log(np.maximum(values, 1e-30)).reshape(len(omegas), -1)
    widths = np.diff(x)[:, None]
    secants = np.diff(y, axis=0) / widths
    slopes = _monotone_slopes(widths, secants)
    i = (np.searchsorted(x, np.log(wanted)) - 1).clip(0, len(x) - 2)
    along = (np.log(wanted) - x[i])[:, None]
    share = along / widths[i]
    bend = (1 - share) * (slopes[i] - secants[i]) - share * (slopes[i + 1] - secants[i])
    logs = y[i] + along * (secants[i] + (1 - share) * bend)
    return np.asarray(np.exp(logs).reshape(len(wanted), *values.shape[1:]))


def _monotone_slopes(widths: Floats, secants: Floats) -> Floats:
    """Return PCHIP's slope at each knot.

    It is a weighted harmonic mean of the two secants, or 0 where the curve turns.

    An end takes the slope of the parabola through three knots, cut so that it cannot overshoot.
    """
    before, after = secants[:-1], secants[1:]
    first, second = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    rising = before * after
    inner = np.zeros_like(rising)
    np.divide((first + second) * rising, first * after + second * before, inner, where=rising > 0)

    def end(near: int, far: int) -> Floats:
        secant, share = secants[near], widths[near] / (widths[near] + widths[far])
        slope = secant + share * (secant - secants[far])
        return np.asarray(slope.clip(np.minimum(0, 3 * secant), np.maximum(0, 3 * secant)))

    return np.vstack([end(0, 1), inner, end(-1, -2)])


def peak_angle(curve: dict[float, float], height: Callable[[float], float]) -> float:
    """Return the frequency at which `height`, of which `curve` has samples, is highest."""
    omegas, values = np.array(sorted(curve.items())).T
    padded = np.pad(values, 1, mode="edge")
    neighbours = np.stack([padded[:-2], padded[2:]])
    # A peak between two frequencies can be a little above both, so the runners-up get a look too.
    tops = np.flatnonzero(
        (values >= neighbours.max(axis=0)) & (values >= _PEAK_CANDIDATE_RATIO * values.max())
    )
    found = [(float(values.max()), float(omegas[values.argmax()]))]
    for i in tops[np.argsort(-values[tops])][:3].tolist():
        drop = values[i] - neighbours[:, i].min()
        if 1 < i < len(omegas) - 1 and drop > max(1e-4 * values[i], max(found)[0] - values[i]):
            found.append(
                _refine_peak({a: curve[a] for a in omegas[i - 1 : i + 2].tolist()}, height)
            )
    return max(found)[1]


def _refine_peak(
    known: dict[float, float], height: Callable[[float], float]
) -> tuple[float, float]:
    """Return the peak and its frequency, by successive parabolic interpolation.

    `known` has three points that bracket the peak.
    """
    for attempt in range(4):
        omegas = sorted(known)
        best = 1 + int(np.argmax([known[omega] for omega in omegas[1:-1]]))
        a, b, c = (math.log(omega) for omega in omegas[best - 1 : best + 2])
        rise, fall = (known[omegas[best]] - known[omegas[best + side]] for side in (-1, 1))
        if not (weight := rise * (c - b) + fall * (b - a)) > 0:
            break
        step = (rise * (c - b) ** 2 - fall * (b - a) ** 2) / (2 * weight)
        if abs(step) < 0.005 * (c - a) and attempt:
            break
        known[math.exp(b + step)] = height(math.exp(b + step))
    return max((value, omega) for omega, value in known.items())


def first_crossings(omegas: Floats, values: Floats, level: float) -> Floats:
    """Return the frequency at which each column of `values` first rises to `level`.

    That is 0 if the column starts above, and the last of `omegas` if it never gets there.
    """
    fine = np.geomspace(omegas[0], omegas[-1], 400)
    logs = np.log(interpolate(omegas, values, fine) / level)
    after, columns = np.argmax(logs >= 0, axis=0).clip(1), np.arange(values.shape[1])
    below, above = logs[after - 1, columns], logs[after, columns]
    share = (below / np.minimum(below - above, -1e-30)).clip(0, 1)
    crossings = fine[after - 1] * (fine[1] / fine[0]) ** share
    return np.select([logs[0] >= 0, (logs < 0).all(axis=0)], [0.0, omegas[-1]], crossings)
