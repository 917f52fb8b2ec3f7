"""Welch's estimate, fed piece by piece: periodic Hann window, half overlap, mean removed."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import FofbError

_TILE_BYTES = 400_000  # of samples transformed at once, so that the work stays in the cache
_CHUNK = 256  # samples transposed at once, for the same reason


def segment_length(rate_hz: float, resolution_hz: float) -> int:
    if not (0 < rate_hz < np.inf and 0 < resolution_hz <= rate_hz / 4):
        raise FofbError(
            f"the resolution ({resolution_hz:g} Hz) must be above 0 and at most a quarter of the "
            f"rate ({rate_hz:g} Hz)"
        )
    return round(rate_hz / resolution_hz)


def integrated_motion(density: Floats, bin_hz: float) -> Floats:
    """IBM: the root of a density's running integral along its last axis, without the DC bin."""
    power = np.zeros(density.shape)
    np.cumsum(density[..., 1:], axis=-1, dtype=float, out=power[..., 1:])
    return np.sqrt(power * bin_hz)


@dataclass
class _Bucket:
    """The sum of a few successive segments' squared transforms."""

    power: Floats
    first_sample: int
    segments: int = 0


class Welch:
    """The one-sided density of each channel, as `scipy.signal.welch` gives it.

    The average is over the last `buckets` groups of `per_bucket` segments, so memory does not
    grow with time. Without `per_bucket` it is over everything.
    """

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        length: int,
        *,
        bins: int | None = None,
        per_bucket: int | None = None,
        buckets: int = 1,
        dtype: type[np.floating[Any]] = np.float32,
    ) -> None:
        self.frequency = np.fft.rfftfreq(length, 1 / rate_hz)[:bins]
        self._length, self._hop = length, length - length // 2
        self._per_bucket = per_bucket
        self._window = (0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)).astype(dtype)
        scale = np.full(length // 2 + 1, 2 / (rate_hz * np.sum(self._window**2, dtype=float)))
        scale[[0] if length % 2 else [0, -1]] /= 2
        self._scale = scale[:bins]
        # A ring of samples. The segment that is filling begins at column `_start`.
        self._samples = np.empty((channels, length), dtype)
        rows = max(8, _TILE_BYTES // self._samples[:1].nbytes // 8 * 8)
        self._tile = np.empty((min(rows, channels), length), dtype)
        self._start = self._filled = self._fed = 0
        self._buckets: deque[_Bucket] = deque(maxlen=buckets)

    @property
    def segments(self) -> int:
        return sum(bucket.segments for bucket in self._buckets)

    @property
    def span(self) -> int:
        """Samples fed since the oldest in the average."""
        return self._fed - self._buckets[0].first_sample

    @property
    def until_bucket(self) -> int:
        """How many more samples complete a group of segments."""
        per_bucket = self._per_bucket or 1
        done = self._buckets[-1].segments % per_bucket if self._buckets else 0
        return self._length - self._filled + (per_bucket - done - 1) * self._hop

    def gap(self) -> None:
        """The next sample does not follow the last, so no segment may hold both."""
        self._start = self._filled = 0

    def restart(self) -> None:
        self.gap()
        self._buckets.clear()

    def feed(self, samples: NDArray[Any]) -> None:
        """Take samples x channels."""
        while len(samples):
            at = (self._start + self._filled) % self._length
            count = min(len(samples), _CHUNK, self._length - self._filled, self._length - at)
            self._samples[:, at : at + count] = samples[:count].T
            samples = samples[count:]
            self._filled += count
            self._fed += count
            if self._filled == self._length:
                self._add_segment()
                self._start = (self._start + self._hop) % self._length
                self._filled -= self._hop

    def density(self) -> Floats:
        """Channels x bins, in the samples' units squared per Hz."""
        total = self._buckets[0].power.copy()
        for bucket in list(self._buckets)[1:]:
            total += bucket.power
        total *= (self._scale / self.segments).astype(total.dtype)
        return total

    def _open_bucket(self) -> _Bucket:
        if not self._buckets or self._buckets[-1].segments == self._per_bucket:
            if len(self._buckets) == self._buckets.maxlen:
                power = self._buckets.popleft().power
                power.fill(0)
            else:
                # A sum without end would stop growing in float32.
                dtype = self._samples.dtype if self._per_bucket else float
                power = np.zeros((len(self._samples), len(self.frequency)), dtype)
            self._buckets.append(_Bucket(power, self._fed - self._length))
        return self._buckets[-1]

    def _add_segment(self) -> None:
        bucket = self._open_bucket()
        older = self._length - self._start
        for row in range(0, len(self._samples), len(self._tile)):
            samples = self._samples[row : row + len(self._tile)]
            tile = self._tile[: len(samples)]
            mean = samples.mean(axis=1, keepdims=True)
            np.subtract(samples[:, self._start :], mean, out=tile[:, :older])
            np.subtract(samples[:, : self._start], mean, out=tile[:, older:])
            tile *= self._window
            parts = scipy.fft.rfft(tile)[:, : len(self.frequency)].view(tile.dtype)
            np.square(parts, out=parts)
            bucket.power[row : row + len(tile)] += parts[:, ::2] + parts[:, 1::2]
        bucket.segments += 1
