"""A number's course through the period, from a bounded count of samples.

The appliance's own means would weigh each sample alike, however long it held, and would take in
the times that are to be left out. So a trend is the value at evenly spaced instants, each of which
is counted or not. The highest value of each bin adds the peaks that fall between them.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .coverage import Coverage
from .series import Series


@dataclass(frozen=True, eq=False)
class Trend:
    values: Floats
    """The values at the period's instants, which are NaN where the PV is not counted, or was
    INVALID."""
    mean: float
    worst: float
    worst_time: float
    seconds: float
    """The time that the figures cover."""

    def share_from(self, limit: float) -> float:
        """Return the fraction of the counted time for which the value was at or above `limit`."""
        return float((self.values >= limit).sum() / np.isfinite(self.values).sum())


def trend(coverage: Coverage, lasts: Series, peaks: Series) -> Trend | None:
    """Return a trend from each bin's last and highest samples, or None if no valid value counts."""
    period, counted = coverage.period, coverage.counted
    wanted = counted.hold(period.instants)
    values = np.where(wanted, lasts.at(period.instants), np.nan)
    if not (known := np.isfinite(values)).any():
        return None
    whole = counted.hold(peaks.times - period.bin_s / 2, period.bin_s)  # stamped at their middles
    highest = np.array([sample.value for sample in peaks.all], float)
    candidates = np.concatenate([values, highest[whole]])
    worst = np.nanargmax(candidates)
    return Trend(
        values,
        float(values[known].mean()),
        float(candidates[worst]),
        float(np.concatenate([period.instants, peaks.times[whole]])[worst]),
        counted.seconds * float(known.sum() / wanted.sum()),
    )
