"""Finds the oscillation that the orbit had at a stop, and whether it had been growing."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats

LEAST_SWINGS = 4
"""The fewest half-cycles that count as an oscillation. They make two whole cycles, as the runtime
asks."""
SWING_SHARE = 0.04
"""The fraction of the peak that a swing must pass. A violent instability has few that are
larger."""
UNEVENNESS = 1.5
"""Successive cycles of one oscillation are within this factor of each other in length."""
WINDOWS_S = (0.02, 0.08, 0.32, 1.28, 5.12)
"""The times before the stop that are searched, in turn. A short one keeps out the slow drifts."""
LOW_SHARE, HIGH_SHARE = 0.04, 0.6
"""Growth is timed between these shares of the largest amplitude. Clipping slows it above them."""
LEAST_GROWTH = 2.0
LEAST_RISE_CYCLES = 1.25
"""The fewest cycles over which a rise counts as growth. The amplitude is a mean over one cycle, so
even a line that starts at once takes nearly one."""


@dataclass(frozen=True, eq=False)
class Oscillation:
    hz: float
    pattern: Floats
    """The oscillation's shape over the BPMs, with 1 at the BPM that swings the furthest."""
    motion_um: Floats
    """The orbit's component along `pattern`, as seen at that BPM, for every sample."""
    amplitude_um: Floats
    """The amplitude of `motion_um` at `hz`, over the cycle up to each sample."""
    growth_s: float | None
    """The time in which the amplitude grew by a factor of e. It is None if the oscillation began at
    once, or was steady."""


def find_oscillation(orbit_um: Floats, rate_hz: float, least_um: float) -> Oscillation | None:
    """Search samples x BPMs that end at the stop, for an amplitude of `least_um` or more."""
    for seconds in WINDOWS_S:
        recent = orbit_um[-max(round(seconds * rate_hz), 4 * LEAST_SWINGS) :]
        centre = np.median(recent, axis=0)
        recent = recent - centre
        pattern = np.linalg.eigh(recent.T @ recent)[1][:, -1]
        peak = pattern[np.abs(pattern).argmax()]
        if period := _period(recent @ pattern):
            motion_um = (orbit_um - centre) @ pattern * peak
            amplitude_um = _amplitude(motion_um, period)
            if amplitude_um[-1] >= max(least_um, HIGH_SHARE / 2 * amplitude_um.max()):
                growth = _growth_samples(amplitude_um, period)
                growth_s = growth and growth / rate_hz
                return Oscillation(
                    rate_hz / period, pattern / peak, motion_um, amplitude_um, growth_s
                )
    return None


def _period(motion: Floats) -> float | None:
    """Return the length in samples of the last cycles, if they are regular and go on to the end."""
    beyond = np.flatnonzero(np.abs(motion) > SWING_SHARE * np.abs(motion).max())
    turns = np.flatnonzero(np.diff(np.sign(motion[beyond])))
    if len(turns) < LEAST_SWINGS:
        return None
    left, right = beyond[turns], beyond[turns + 1]
    crossings = left + (right - left) * motion[left] / (motion[left] - motion[right])
    cycles = crossings[2:] - crossings[:-2]
    uneven = np.flatnonzero(np.abs(np.log(cycles / cycles[-1])) > np.log(UNEVENNESS))
    cycles = cycles[uneven[-1] + 1 :] if len(uneven) else cycles
    if len(cycles) < LEAST_SWINGS - 2 or len(motion) - crossings[-1] > cycles[-1]:
        return None
    return float(cycles.mean())


def _amplitude(motion: Floats, period: float) -> Floats:
    """Return 2 |mean of (x - its mean) exp(-2πj n / period)| over the cycle up to each sample.

    A very short cycle is far from a whole number of samples, so several are then taken.
    """
    count = round(period * np.ceil(2 * LEAST_SWINGS / period))

    def running_mean(values: Floats) -> Floats:
        sums = np.cumsum(np.concatenate([[0], values]))
        means = (sums[count:] - sums[:-count]) / count
        return np.concatenate([np.full(count - 1, means[0]), means])

    if len(motion) < count:
        return np.zeros(len(motion))
    phasor = np.exp(-2j * np.pi * np.arange(len(motion)) / period)
    return np.asarray(
        2 * np.abs(running_mean(motion * phasor) - running_mean(motion) * running_mean(phasor))
    )


def _growth_samples(amplitude: Floats, period: float) -> float | None:
    """Return the time constant of the amplitude's last rise, if that was gradual."""
    most = amplitude.max()
    quiet = np.flatnonzero(amplitude <= max(LOW_SHARE * most, amplitude.min()))
    start = int(quiet[quiet <= amplitude.argmax()].max(initial=0))
    end = start + int(np.argmax(amplitude[start:] >= HIGH_SHARE * most))
    low = max(amplitude[start], LOW_SHARE * most)
    if end - start < LEAST_RISE_CYCLES * max(period, 2 * LEAST_SWINGS):
        return None
    growth = amplitude[end] / low
    return float((end - start) / np.log(growth)) if growth >= LEAST_GROWTH else None
