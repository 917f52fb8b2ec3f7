"""Welch's estimate, fed piece by piece: periodic Hann window, half overlap, mean removed."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices, mask_of
from ..errors import FofbError
from .tiles import LANES, Tiles


def segment_length(rate_hz: float, resolution_hz: float) -> int:
    if not (0 < rate_hz < np.inf and 0 < resolution_hz <= rate_hz / 4):
        raise FofbError(
            f"the resolution ({resolution_hz:g} Hz) must be above 0 and at most a quarter of the "
            f"rate ({rate_hz:g} Hz)"
        )
    return round(rate_hz / resolution_hz)


def live_segment_length(rate_hz: float, resolution_hz: float) -> int:
    """Return `segment_length`, adjusted if the rate itself would make the transform slow.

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
    """Return the number of bins from 0 Hz to `hz` inclusive, whichever way the division rounds."""
    return int(hz / bin_hz + 1e-6) + 1


def integrated_motion(density: Floats, bin_hz: float) -> Floats:
    """Return the IBM: the root of a density's running integral along its last axis, without DC."""
    power = np.zeros(density.shape)
    np.cumsum(density[..., 1:], axis=-1, dtype=float, out=power[..., 1:])
    return np.sqrt(power * bin_hz)


class Welch:
    """The one-sided density of each channel, as `scipy.signal.welch` gives it.

    The average is over the last `buckets` groups of `per_bucket` segments, so memory does not
    grow with time. Without `per_bucket` it is over everything.

    `channels` is how many columns the samples have, or which of them to take. After those come
    `mixes` more, each a weighted sum of them. The transform is linear, so they need no FFT.
    """

    def __init__(
        self,
        channels: int | Indices,
        rate_hz: float,
        length: int,
        *,
        mixes: int = 0,
        bins: int | None = None,
        per_bucket: int | None = None,
        buckets: int = 1,
        dtype: type[np.floating[Any]] = np.float32,
    ) -> None:
        self._per_bucket, self._bins = per_bucket, bins
        self._length, self._hop = length, length - length // 2
        window = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(length) / length)
        self._window = np.repeat(window.astype(dtype)[:, None], LANES, axis=1)
        self._window_power = np.sum(window**2)
        self.set_rate(rate_hz)

        columns = channels if isinstance(channels, np.ndarray) else np.arange(channels)
        self._channels, self._windowed = len(columns), np.empty_like(self._window)
        self.tiles = Tiles(columns, length, dtype)
        """The samples. Each tile is a circular buffer, in which the segment that is filling begins
        at `_start`."""
        # Each channel's sum over this segment's first hop, and over the rest of it.
        self._sums = np.zeros((2, len(columns)))
        # Sums of squared transforms, used in turn. A sum without end would stall in float32.
        shape = buckets, len(columns) + mixes, len(self.frequency)
        self._power = np.zeros(shape, dtype if per_bucket else float)
        self._weights = np.zeros((mixes, len(columns)), dtype)
        # By a tile's first channel, the mixes that take anything from it.
        self._mixed_from: dict[int, Indices] = {}
        self.mix_segments = np.zeros(mixes, int)
        """The number of segments that have been added since each mix was set."""
        self._start = self._filled = self._fed = self._added = 0
        self._first_samples: deque[int] = deque(maxlen=buckets)

    def set_rate(self, rate_hz: float) -> None:
        """Set the sample rate, which also applies to the samples that have already been fed."""
        self.frequency = np.fft.rfftfreq(self._length, 1 / rate_hz)[: self._bins]
        scale = np.full(self._length // 2 + 1, 2 / (rate_hz * self._window_power))
        scale[[0] if self._length % 2 else [0, -1]] /= 2
        self._scale = scale[: self._bins]

    def set_mix(self, mix: int, weights: Floats) -> None:
        """Set a mix's weights on the first `len(weights)` channels, and restart its own average."""
        self._weights[mix] = np.pad(weights, (0, self._channels - len(weights)))
        self._power[:, self._channels + mix] = self.mix_segments[mix] = 0
        self._mixed_from = {
            first: mixes
            for first in range(0, self._channels, LANES)
            if len(mixes := np.flatnonzero(self._weights[:, first : first + LANES].any(axis=1)))
        }

    @property
    def buckets(self) -> int:
        """Return how many groups of segments the average holds."""
        return len(self._first_samples)

    @property
    def segments(self) -> int:
        if self._per_bucket is None:
            return self._added
        return len(self._first_samples) * self._per_bucket - -self._added % self._per_bucket

    @property
    def span(self) -> int:
        """Return the number of samples that have been fed since the oldest one in the average."""
        return self._fed - self._first_samples[0]

    @property
    def until_bucket(self) -> int:
        """Return how many more samples complete a group of segments."""
        per_bucket = self._per_bucket or 1
        return self._length - self._filled + (-1 - self._added) % per_bucket * self._hop

    def gap(self) -> None:
        """Drop the unfinished segment, because the next sample does not follow the last."""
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
        """Add an array of samples x columns to the average."""
        while len(samples):
            at, late = (self._start + self._filled) % self._length, self._filled >= self._hop
            room = (self._length if late else self._hop) - self._filled
            count = min(len(samples), room, self._length - at)
            now, samples = samples[:count], samples[count:]
            if not self._filled:
                self.tiles.centre_on(now)
            self._sums[int(late)] += self.tiles.lay(now, at)
            self._filled += count
            self._fed += count
            if self._filled == self._length:
                self._add_segment()
                self._start = (self._start + self._hop) % self._length
                self._filled -= self._hop
                self._sums[0], self._sums[1] = self._sums[1], 0

    def density(self) -> Floats:
        """Return the density in the samples' units squared per Hz.

        It has a row of bins for each channel, and then for each mix.
        """
        power, newest = self._power, (self._added - 1) // (self._per_bucket or self._added)
        places = (newest - np.arange(self.buckets)) % len(power)
        used = mask_of(places, len(power)).astype(power.dtype)
        density = (used @ power.reshape(len(power), -1)).reshape(power.shape[1:])  # faster than sum
        density *= (self._scale / self.segments).astype(power.dtype)
        own_segments = self.mix_segments.clip(1, self.segments)
        density[self._channels :] *= self.segments / own_segments[:, None]
        return np.asarray(density)

    def _add_segment(self) -> None:
        import scipy.fft  # slow to import; NumPy's does not work on channels side by side

        bucket, place = divmod(self._added, self._per_bucket or self._added + 1)
        if place == 0:
            self._first_samples.append(self._fed - self._length)
        start, older, windowed = self._start, self._length - self._start, self._windowed
        # Through this window, a constant shows only in bins 0 and 1. So the mean comes out there.
        means = self._sums.sum(axis=0)[:, None] * [0.5, -0.25]
        powers, mixes = np.split(self._power[bucket % len(self._power)], [self._channels])
        mixed = np.zeros((len(mixes), 2 * mixes.shape[1]), windowed.dtype)
        for first, samples in zip(range(0, len(powers), LANES), self.tiles.samples, strict=True):
            own = slice(first, first + LANES)
            np.multiply(samples[start:], self._window[:older], out=windowed[:older])
            np.multiply(samples[:start], self._window[older:], out=windowed[older:])
            spectra = scipy.fft.rfft(windowed.T[: len(powers[own])])
            spectra[:, :2] -= means[own]
            parts = np.ascontiguousarray(spectra[:, : powers.shape[1]]).view(windowed.dtype)
            for mix in self._mixed_from.get(first, ()):
                mixed[mix] += self._weights[mix, own] @ parts
            _add_power(parts, powers[own], afresh=place == 0)
        _add_power(mixed, mixes, afresh=place == 0)
        self._added += 1
        self.mix_segments += 1


def _add_power(parts: Floats, power: Floats, afresh: bool) -> None:
    """Add the squared magnitudes of `parts` to `power`, or replace `power` if `afresh` is set.

    Each row of `parts` has real and imaginary parts in turn, and is overwritten.
    """
    np.square(parts, out=parts)
    if afresh:
        np.add(parts[:, ::2], parts[:, 1::2], out=power)
    else:
        power += parts[:, ::2] + parts[:, 1::2]
