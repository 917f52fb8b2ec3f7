"""Welch's estimate, fed piece by piece: periodic Hann window, half overlap, mean removed."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import FofbError

_LANES = 8  # channels transformed together: few enough to stay in the cache
_CHUNK = 256  # samples taken in at once, for the same reason


def segment_length(rate_hz: float, resolution_hz: float) -> int:
    if not (0 < rate_hz < np.inf and 0 < resolution_hz <= rate_hz / 4):
        raise FofbError(
            f"the resolution ({resolution_hz:g} Hz) must be above 0 and at most a quarter of the "
            f"rate ({rate_hz:g} Hz)"
        )
    return round(rate_hz / resolution_hz)


def live_segment_length(rate_hz: float, resolution_hz: float) -> int:
    """As `segment_length`, unless the rate itself would make the transform slow.

    At 10,072.4 Hz a segment of 10,072 = 8 x 1,259 samples costs over three times what 10,000 do.
    Such a rate takes the nearest length within 2 % that has no prime factor above 5.
    """
    length = segment_length(rate_hz, resolution_hz)
    if rate_hz == round(rate_hz) and _is_fast(round(rate_hz)):
        return length
    near = range(length - length // 50, length + length // 50 + 1)
    fast = (n for n in sorted(near, key=lambda n: abs(n - length)) if n % 2 == 0 and _is_fast(n))
    return length if _is_fast(length) else next(fast, length)


def _is_fast(length: int) -> bool:
    return pow(2 * 3 * 5, length.bit_length(), length) == 0


def bins_up_to(hz: float, bin_hz: float) -> int:
    """How many there are from 0 Hz to `hz` inclusive, whichever way the division rounds."""
    return int(hz / bin_hz + 1e-6) + 1


def integrated_motion(density: Floats, bin_hz: float) -> Floats:
    """IBM: the root of a density's running integral along its last axis, without the DC bin."""
    power = np.zeros(density.shape)
    np.cumsum(density[..., 1:], axis=-1, dtype=float, out=power[..., 1:])
    return np.sqrt(power * bin_hz)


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
        self._channels, self._per_bucket, self._bins = channels, per_bucket, bins
        self._length, self._hop = length, length - length // 2
        window = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)
        self._window = np.repeat(window.astype(dtype)[:, None], _LANES, axis=1)
        self._window_power = np.sum(window**2)
        self.set_rate(rate_hz)

        # Channels lie side by side in tiles, as frames bring them and as a vectorised FFT wants
        # them. Each tile is a ring, in which the segment that is filling begins at `_start`.
        tiles = -(-channels // _LANES)
        self._samples = np.zeros((tiles, length, _LANES), dtype)
        self._chunk = np.zeros((_CHUNK, tiles * _LANES), dtype)
        self._origin = self._chunk[0].copy()
        self._windowed = np.empty_like(self._window)
        # Each channel's sum over this segment's first hop, and over the rest of it.
        self._sums = np.zeros((2, tiles * _LANES))
        # Sums of squared transforms, used in turn. A sum without end would stall in float32.
        shape = buckets, tiles, len(self.frequency), _LANES
        self._power = np.zeros(shape, dtype if per_bucket else float)
        self._start = self._filled = self._fed = self._added = 0
        self._first_samples: deque[int] = deque(maxlen=buckets)

    def set_rate(self, rate_hz: float) -> None:
        """Take this as the rate of all the samples, those already fed too."""
        self.frequency = np.fft.rfftfreq(self._length, 1 / rate_hz)[: self._bins]
        scale = np.full(self._length // 2 + 1, 2 / (rate_hz * self._window_power))
        scale[[0] if self._length % 2 else [0, -1]] /= 2
        self._scale = scale[: self._bins]

    @property
    def buckets(self) -> int:
        """How many groups of segments the average holds."""
        return len(self._first_samples)

    @property
    def segments(self) -> int:
        if self._per_bucket is None:
            return self._added
        return len(self._first_samples) * self._per_bucket - -self._added % self._per_bucket

    @property
    def span(self) -> int:
        """Samples fed since the oldest in the average."""
        return self._fed - self._first_samples[0]

    @property
    def until_bucket(self) -> int:
        """How many more samples complete a group of segments."""
        per_bucket = self._per_bucket or 1
        return self._length - self._filled + (-1 - self._added) % per_bucket * self._hop

    def gap(self) -> None:
        """The next sample does not follow the last, so no segment may hold both."""
        self._start = self._filled = 0
        self._sums.fill(0)

    def restart(self) -> None:
        self.gap()
        self._added = 0
        self._first_samples.clear()

    def shorten(self, samples: int) -> None:
        """Drop the groups that began over `samples` ago, but never the newest."""
        while self.buckets > 1 and self.span > samples:
            self._first_samples.popleft()

    def feed(self, samples: NDArray[Any]) -> None:
        """Take samples x channels."""
        lanes = np.dtype((np.void, _LANES * self._chunk.itemsize))  # moved as one item
        while len(samples):
            at, late = (self._start + self._filled) % self._length, self._filled >= self._hop
            room = (self._length if late else self._hop) - self._filled
            count = min(len(samples), _CHUNK, room, self._length - at)
            chunk = self._chunk[:count]
            chunk[:, : self._channels], samples = samples[:count], samples[count:]
            if not self._filled:  # a large offset would cost float32 its small signal
                self._origin = np.median(chunk, axis=0)
            chunk -= self._origin
            self._sums[int(late)] += np.ones(count, chunk.dtype) @ chunk  # faster than sum
            self._samples.view(lanes)[:, at : at + count, 0] = chunk.view(lanes).T
            self._filled += count
            self._fed += count
            if self._filled == self._length:
                self._add_segment()
                self._start = (self._start + self._hop) % self._length
                self._filled -= self._hop
                self._sums[0], self._sums[1] = self._sums[1], 0

    def density(self) -> Floats:
        """Channels x bins, in the samples' units squared per Hz."""
        power, newest = self._power, (self._added - 1) // (self._per_bucket or self._added)
        places = (newest - np.arange(self.buckets)) % len(power)
        used = np.isin(np.arange(len(power)), places).astype(power.dtype)
        density = np.empty((power.shape[1], _LANES, len(self.frequency)), power.dtype)
        scale = (self._scale / self.segments).astype(power.dtype)
        for tile, rows in enumerate(density):
            total = used @ power[:, tile].reshape(len(power), -1)  # faster than sum
            np.multiply(total.reshape(-1, _LANES).T, scale, out=rows)
        return density.reshape(-1, len(self.frequency))[: self._channels]

    def _add_segment(self) -> None:
        import scipy.fft  # slow to import; NumPy's does not work on channels side by side

        bucket, place = divmod(self._added, self._per_bucket or self._added + 1)
        if place == 0:
            self._first_samples.append(self._fed - self._length)
        start, older, windowed = self._start, self._length - self._start, self._windowed
        # Through this window, a constant shows only in bins 0 and 1. So the mean comes out there.
        means = self._sums.sum(axis=0).reshape(-1, 1, _LANES) * [[0.5], [-0.25]]
        powers = self._power[bucket % len(self._power)]
        for samples, mean, power in zip(self._samples, means, powers, strict=True):
            np.multiply(samples[start:], self._window[:older], out=windowed[:older])
            np.multiply(samples[:start], self._window[older:], out=windowed[older:])
            spectrum = scipy.fft.rfft(windowed, axis=0)
            spectrum[:2] -= mean
            parts = spectrum[: len(power)].view(windowed.dtype).ravel()
            np.square(parts, out=parts)
            if place == 0:
                np.add(parts[::2], parts[1::2], out=power.ravel())
            else:
                power += (parts[::2] + parts[1::2]).reshape(power.shape)
        self._added += 1
