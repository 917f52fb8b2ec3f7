"""The frequencies at which each array is measured.

Arrays with one delay and one rate share a band, and are excited together. Any others have a band
each, and take turns, because the DSP plays one table at a time.
"""

from dataclasses import dataclass

from ..machine import SLOW, Dynamics

HIGHEST_TONE = 0.2  # in cycles per sample
HIGHEST_HELD_TONE = 0.3
"""The highest tone of a signal that is held for several samples, in cycles per step. The average
keeps one value for each step, and its filter must stop this tone's image at 0.7."""
DELAY_TURNS = 1.5  # the most turns of the delay's phase at the highest tone
TONE_RANGE = 50  # the highest over the lowest, which is then above most of the ground's motion
BELOW_CORNER = 4  # but the slowest lag's corner is at least this many times the lowest tone
LATEST_START_HZ = 50.0  # and the tones start below the lag of a thick chamber, at any sample rate


@dataclass(frozen=True)
class Band:
    """The tones of the arrays that are excited together, in cycles per sample."""

    arrays: tuple[int, ...]
    """The indices of those arrays."""
    low: float
    top: float
    block: int
    """The number of samples for which those arrays hold each output."""


def bands(dynamics: Dynamics, two_arrays: bool = True) -> list[Band]:
    """Return the one band of all the arrays, or each array's own.

    A single array runs in every sample.
    """
    decimation = dynamics.decimation if two_arrays else 1
    sharing: dict[tuple[float, int], list[int]] = {}
    for index, array in enumerate(dynamics.arrays):
        block = decimation if index == SLOW else 1
        sharing.setdefault((array.delay_samples, block), []).append(index)
    found = []
    for (delay, block), arrays in sharing.items():
        top = min(HIGHEST_TONE, HIGHEST_HELD_TONE / block, DELAY_TURNS / (delay + 1))
        slowest_hz = min(min(dynamics.arrays[index].corners_hz) for index in arrays)
        start_hz = min(slowest_hz / BELOW_CORNER, LATEST_START_HZ)
        low = min(top / TONE_RANGE, start_hz / dynamics.sample_rate_hz)
        found.append(Band(tuple(arrays), low, top, block))
    return found


def band_of(array: int, among: list[Band]) -> Band:
    """Return the band of the array that has this index."""
    return next(band for band in among if array in band.arrays)
