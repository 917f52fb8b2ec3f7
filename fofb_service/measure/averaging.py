"""The synchronous average of a periodic signal, in memory that does not grow with time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..arrays import Complexes, Floats, Indices, Int32s, Mask, real_product

_CHANNELS_AT_ONCE = 32
_FILTER_ORDER = 8  # an image at 0.7 of the thinned rate is then 59 dB below a tone at 0.3
_SMOOTHING = 15  # tones, over which the noise's spectrum is averaged
_LINE = 3.0  # a tone with this many times the average power is taken to be on a line of the beam


@dataclass(frozen=True, eq=False)
class Tones:
    """This class holds the complex amplitudes of a record's tones, as channels x tones.

    They are estimated from the record's two halves.

    The halves hold the same signal and independent noise. So half their difference is a sample of
    the noise in their mean, and a product of one with the other has no bias from noise.
    """

    omegas: Floats
    """The frequency of each tone, in radians per sample."""
    mean: Complexes
    noise: Complexes

    def __getitem__(self, channels: slice | Indices | Mask) -> "Tones":
        return Tones(self.omegas, self.mean[channels], self.noise[channels])

    def __sub__(self, other: "Tones") -> "Tones":
        return Tones(self.omegas, self.mean - other.mean, self.noise - other.noise)

    @classmethod
    def joined(cls, records: Sequence["Tones"]) -> "Tones":
        """Return the tones of several records of the same channels, one record after the other."""
        omegas, mean, noise = zip(*((r.omegas, r.mean, r.noise) for r in records), strict=True)
        return cls(np.concatenate(omegas), np.hstack(mean), np.hstack(noise))

    def at(self, tones: slice | Indices) -> "Tones":
        return Tones(self.omegas[tones], self.mean[:, tones], self.noise[:, tones])

    def times(self, factors: Floats | Complexes) -> "Tones":
        return Tones(self.omegas, self.mean * factors, self.noise * factors)

    def through(self, matrix: Floats) -> "Tones":
        return Tones(self.omegas, *(real_product(matrix, x) for x in (self.mean, self.noise)))

    def correlation(self, other: "Tones") -> Complexes:
        """Return conj(self) times `other`, element by element, less their common noise."""
        return np.asarray(self.mean.conj() * other.mean - self.noise.conj() * other.noise)


def real_pairs(values: Complexes) -> Floats:
    """View each complex row as real and imaginary parts side by side.

    The product of two such rows is Re(a bᴴ).
    """
    return np.ascontiguousarray(values, complex).view(float)


def tone_weights(noise: Complexes, keep_lines: bool = True) -> Floats:
    """Return each tone's weight, which is the inverse of the smoothed noise power.

    The power is the mean over the channels of `noise`.
    """
    power = (np.abs(noise) ** 2).mean(axis=0).astype(float)
    window = np.ones(min(_SMOOTHING, len(power)))
    smooth = np.convolve(power, window, "same") / np.convolve(np.ones_like(power), window, "same")
    smooth = np.maximum(smooth, power / _LINE) if keep_lines else smooth
    return np.asarray(1 / np.maximum(smooth, 1e-3 * np.median(smooth) or 1.0))


class SynchronousAverage:
    """This average sums the frames' steps over an even number of periods, in two halves.

    It takes steps, because an offset or a slow drift of the values would leak into every tone. A
    period is `entries` blocks of `stride` frames, and one value is kept for each block. So that
    nothing aliases, that value comes from a cascade of moving sums (Hogenauer, 1981), which runs
    round the period as on a circle.
    """

    def __init__(self, channels: int, entries: int, periods: int, stride: int = 1) -> None:
        self._sums = np.zeros((2, entries, channels), np.float32)
        self._entries, self._periods, self._stride = entries, periods, stride
        self._order = _FILTER_ORDER if stride > 1 else 1
        pulse = reduce(np.convolve, [np.full(stride, 1 / stride)] * self._order)
        self._shares = np.pad(pulse, (0, self._order - 1)).reshape(-1, stride).astype(np.float32)
        """The filter's taps. Row k has the weight of each of a block's steps, last first, in the
        value k blocks later."""
        self._unused = np.empty((0, channels), np.int32)
        self._summed = 0
        self.frames = entries * periods * stride + 1
        """The number of frames that the average must be fed."""

    def __call__(self, frames: Int32s) -> None:
        frames = np.vstack([self._unused, frames])
        used = (len(frames) - 1) // self._stride * self._stride
        steps, self._unused = np.diff(frames[: used + 1], axis=0), frames[used:]
        blocks = steps.astype(np.float32).reshape(-1, self._stride, frames.shape[1])
        values = self._shares @ blocks[:, ::-1] if self._stride > 1 else blocks
        while len(values):
            period, at = divmod(self._summed, self._entries)
            now, values = values[: self._entries - at], values[self._entries - at :]
            sums = self._sums[2 * period // self._periods]
            for later in range(self._order):
                start = (at + later) % self._entries
                fitting, wrapped = np.split(now[:, later], [self._entries - start])
                sums[start : start + len(fitting)] += fitting
                sums[: len(wrapped)] += wrapped
            self._summed += len(now)

    def tones(self, bins: Indices) -> Tones:
        """Return the tones at these multiples of the period's frequency.

        Their phases are those at the first frame.
        """
        turn = 2 * np.pi * bins / self._entries
        omegas = turn / self._stride
        moving_sum = np.expm1(-1j * turn) / np.expm1(-1j * omegas) / self._stride
        gain = np.expm1(1j * omegas) * moving_sum**self._order * np.exp(1j * (turn - omegas))
        scale = 4 / (self._entries * self._periods) / gain
        halves = np.empty((2, self._sums.shape[2], len(bins)), np.complex64)
        for first in range(0, self._sums.shape[2], _CHANNELS_AT_ONCE):
            some = slice(first, first + _CHANNELS_AT_ONCE)
            steps = np.ascontiguousarray(self._sums[:, :, some].transpose(0, 2, 1), float)
            halves[:, some] = np.fft.rfft(steps)[:, :, bins] * scale
        return Tones(omegas, (halves[0] + halves[1]) / 2, (halves[0] - halves[1]) / 2)


class Extremes:
    """This sink keeps each channel's lowest and highest value."""

    def __init__(self, channels: int) -> None:
        self.lowest, self.highest = np.full(channels, np.inf), np.full(channels, -np.inf)

    def __call__(self, frames: Int32s) -> None:
        np.minimum(self.lowest, frames.min(axis=0), out=self.lowest)
        np.maximum(self.highest, frames.max(axis=0), out=self.highest)
