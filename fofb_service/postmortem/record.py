"""Defines `PostMortem`, which is the stopped plane's part of a file, in µm and mA."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Indices
from .circumstances import Circumstances
from .stop import Stop

MEAN_S = 0.05
"""The orbits before and after are means over this long, which takes out the mains and the noise."""
AFTER_SHARE = 0.25
"""A close view goes on after the stop for this share of its time before."""
STILL_SAMPLES = 8
"""The number of equal readings after which a BPM is silent, by the runtime's own rule."""
REPEATED_SAMPLES = 32
"""The number of readings that must recur for a BPM to count as replaying. A noisy BPM never gives
so many twice. It is half of what the runtime waits for."""


@dataclass(frozen=True, eq=False)
class Signals:
    """The BPMs, or the correctors, that the stream carried."""

    devices: Indices
    """The zero-based devices, in rising order."""
    values: Floats
    """The signals, as samples x `devices`."""
    used: Indices
    """The columns of the devices that the loop used, or all of them if that is not known."""

    def column(self, device: int | None) -> int | None:
        found = np.flatnonzero(self.devices == device)
        return int(found[0]) if len(found) else None


@dataclass(frozen=True, eq=False)
class PostMortem:
    """A post-mortem is one unbroken stretch of the stream.

    It holds the stop, unless the stream missed that.
    """

    stop: Stop
    rate_hz: float
    orbit: Signals
    """Each reading less its reference, in µm. If the file has no reference, it is the reading
    itself."""
    currents: Signals
    """The loop's share of each magnet's current, in mA. That is the loop's output, negated."""
    frame: int | None
    """The sample at the stop, or None if the stream missed it."""
    exact: bool
    """Whether `frame` is known to the sample. Otherwise a clock has placed it."""
    left_out_s: float
    """The length of the part of the file that was left out, as it is beyond a gap or far from the
    stop."""
    circumstances: Circumstances | None
    response: Floats | None
    """The model, as every BPM x every corrector, in µm/mA. It comes with `circumstances`."""
    scale: Floats | None
    """The number of mm/A in one of the matrix's own units, for each corrector, as in
    `RingPlane.scale`."""

    @property
    def last(self) -> int:
        """Return the last sample up to the stop, or of all if the stream missed it."""
        return len(self.orbit.values) - 1 if self.frame is None else self.frame

    @cached_property
    def time_ms(self) -> Floats:
        """Return each sample's time after `last`."""
        return 1e3 * (np.arange(len(self.orbit.values)) - self.last) / self.rate_hz

    @property
    def close_view(self) -> slice:
        """Return the samples round the stop that show a fault of its kind best."""
        span = max(round(self.stop.cause.span_s * self.rate_hz), 2 * STILL_SAMPLES)
        return slice(max(self.last - span, 0), self.last + round(AFTER_SHARE * span) + 1)

    def before(self, signals: Signals) -> Floats:
        """Return each device's mean just before the close view, or else at the record's start."""
        count = min(self._mean_samples, self.last // 2 + 1)
        return np.asarray(
            signals.values[max(self.close_view.start - count, 0) :][:count].mean(axis=0)
        )

    def tail(self, signals: Signals) -> Floats:
        """Return the last MEAN_S of the record, without any samples from before the stop."""
        return signals.values[self.last + 1 :][-self._mean_samples :]

    def after(self, signals: Signals) -> Floats | None:
        """Return each device's mean at the end of the record, if that is after the stop."""
        later = self.tail(signals)
        return np.asarray(later.mean(axis=0)) if len(later) else None

    def foremost(self, signals: Signals) -> int | None:
        """Return the column of the stop's device, or else of the one that had moved the furthest.

        It is None if the stream carried no device of that kind.
        """
        kind = "BPM" if signals is self.orbit else "corrector"
        named = signals.column(self.stop.device) if self.stop.cause.device_kind == kind else None
        if named is not None or not len(signals.used):
            return named
        recent = signals.values[self.close_view.start : max(self.last, 1)]
        moved = np.abs(recent - self.before(signals)).max(axis=0)
        return int(signals.used[moved[signals.used].argmax()])

    def still_bpms(self, sample: int) -> Indices:
        """Return the controlled BPMs, zero-based, that had stopped changing by this sample."""
        recent = self.orbit.values[: sample + 1][-STILL_SAMPLES:, self.orbit.used]
        still = (np.ptp(recent, axis=0) == 0) & (len(recent) == STILL_SAMPLES)
        return np.asarray(self.orbit.devices[self.orbit.used][still])

    @property
    def repeating_bpms(self) -> Indices:
        """Return the zero-based controlled BPMs that were replaying old readings at the stop."""
        readings = self.orbit.values[: self.last + 1]
        columns = [column for column in self.orbit.used if _repeats(readings[:, column])]
        return np.asarray(self.orbit.devices[columns])

    @property
    def _mean_samples(self) -> int:
        return max(round(MEAN_S * self.rate_hz), 1)


def _repeats(readings: Floats) -> bool:
    """Return whether the last REPEATED_SAMPLES are not all one value, and came earlier too."""
    recent = readings[-REPEATED_SAMPLES:]
    starts = np.arange(len(readings) - REPEATED_SAMPLES)
    for offset, value in enumerate(recent):
        starts = starts[readings[starts + offset] == value]
    return bool(len(starts) and np.ptp(recent))
