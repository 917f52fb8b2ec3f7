"""Defines what a proposal must meet: the site's limits, and the figures of the running tuning."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..analysis import Figures, analyse, failures
from ..analysis.figures import LEAST_TOLERANCE
from ..arrays import decibels
from ..config import FullTuning
from ..config.limits import Limits
from ..design import Design, design
from ..machine import RingPlane, Selection
from .prediction import Prediction
from .scalar_loops import Estimate
from .search import Ceilings

MOST_EFFORT = 1.2
"""The largest factor by which either array's RMS output may grow."""
CREST_FACTOR = 10.0
"""An array's clip and its slew rate must be this many times its RMS output and rate of change. The
peaks of a random signal are five times its RMS, and the busiest corrector has twice the mean."""
USUAL_GAIN_ERROR = 0.02
"""The RMS error in the correctors' gains at which robustness is compared, where the machine states
none."""
CLEARLY_BETTER = 0.9
"""A proposal must leave at most this share of the motion, if the present tuning passes the gate."""
LEAST_BANDWIDTH, LEAST_OF_RATE = 0.25, 0.01
"""The lowest bandwidth that is proposed is the lesser of these fractions of the present bandwidth
and of the sample rate. A few quiet seconds are no reason to all but open the loop."""
_ANY_PEAK_DB = 40.0  # where nothing limits the robust peak
_LIKE_TOLERANCE = 0.95  # of the present one, as trials scatter
_MU_STEP = 3.0  # for a tuning that proved too fragile
# The search aims inside each demand by these, so that rounding and the next correction still pass.
_SPARE_DB, _SPARE_EFFORT, _SPARE_GAIN, _SPARE_MARGIN = 0.06, 0.98, 0.95, 1.05


@dataclass(frozen=True, eq=False)
class Baseline:
    """The present tuning, on the machine and the devices that are to be tuned for."""

    machine: RingPlane
    tuning: FullTuning
    design: Design
    figures: Figures
    alike_peak_db: float
    """The peak of S that the tuning would have if the devices were alike. It is infinite if that
    loop is unstable."""

    @classmethod
    def of(cls, machine: RingPlane, tuning: FullTuning, selection: Selection) -> Self:
        machine = replace(machine, gain_error=machine.gain_error or USUAL_GAIN_ERROR)
        present = design(machine, tuning, selection)
        figures = alike = analyse(present.gains, machine).figures
        if machine.devices:
            alike = analyse(present.gains, replace(machine, devices=None), margins=False).figures
        return cls(machine, tuning, present, figures, alike.peak_or_inf_db)


class Demands:
    """The site's limits, tightened to the baseline's figures where that loop is stable."""

    def __init__(self, limits: Limits, running: Baseline, now: Prediction) -> None:
        self._limits, self._machine, baseline = limits, running.machine, running.figures
        self._running, self._now = running, now
        rate_hz = running.machine.dynamics.sample_rate_hz
        self._least_bandwidth_hz = min(
            LEAST_BANDWIDTH * running.tuning.bandwidth_hz, LEAST_OF_RATE * rate_hz
        )
        self._peak_db, self._robust_db = (
            min(limits.peak_db, running.alike_peak_db),
            _ANY_PEAK_DB if limits.robust_peak_db is None else limits.robust_peak_db,
        )
        supplies = [(a.output_limit_amps, a.slew_amps_per_s) for a in running.machine.arrays]
        self._efforts_ma, self._slews_ma_per_s = 1e3 * np.array(supplies).T / CREST_FACTOR
        self._tolerance = LEAST_TOLERANCE
        self.present_passes = not failures(baseline, limits, running.machine.matrix_error)
        """Whether the present tuning passes the gate. If it does not, any tuning that passes is
        better."""
        self.most_ibm_um = CLEARLY_BETTER * now.ibm_um if self.present_passes else math.inf
        if baseline.stable:
            self._peak_db = min(self._peak_db, baseline.peak_db or 0.0)
            self._robust_db = min(self._robust_db, baseline.robust_peak_db or math.inf)
            # An array that is idle now, or absent, has nothing to be compared with.
            grown_ma = np.where(now.efforts_ma > 0, MOST_EFFORT * now.efforts_ma, np.inf)
            # One that is already too near its limits may stay as near.
            self._efforts_ma = np.clip(self._efforts_ma, now.efforts_ma, grown_ma)
            self._slews_ma_per_s = np.maximum(self._slews_ma_per_s, now.slews_ma_per_s)
            self._tolerance = min(
                LEAST_TOLERANCE, _LIKE_TOLERANCE * (baseline.matrix_tolerance or 0)
            )

    def _lacks_robustness(self, figures: Figures) -> bool:
        """Return whether the loop is fragile in a way that the scalar loops do not see.

        A larger μ relieves each of these weaknesses.
        """
        least = max(self._tolerance, self._machine.matrix_error)
        return (
            figures.robust_peak_db is None
            or (figures.matrix_tolerance or 0) < least
            or (figures.delta_max or 0) < self._limits.delta_max
        )

    def objections(self, figures: Figures, predicted: Prediction) -> list[str]:
        found = failures(figures, self._limits, self._machine.matrix_error)
        robust_db = math.inf if figures.robust_peak_db is None else figures.robust_peak_db
        checks = {
            "the peak of S would be higher": (figures.peak_db or 0) > self._peak_db,
            "errors in the correctors' gains would do more harm": robust_db > self._robust_db,
            "less error in the matrix would be tolerated": self._lacks_robustness(figures),
            "the correctors would work too hard": (predicted.efforts_ma > self._efforts_ma).any(),
            "the supplies would come too near slew_amps_per_s": (
                predicted.slews_ma_per_s > self._slews_ma_per_s
            ).any(),
        }
        return found + [words for words, fails in checks.items() if fails]

    def first_ceilings(self, estimate: Estimate) -> Ceilings:
        """Return the ceilings for the first search, from the present tuning's `estimate`.

        Where devices differ, that tuning's peak owes much to what the search will change at once:
        the compensator and the slow correctors. It then says nothing of the scalar loops' error.
        """
        figures = Figures(None) if self._machine.devices else self._running.figures
        return self.ceilings(estimate, figures, self._now, None)

    def ceilings(
        self, estimate: Estimate, figures: Figures, predicted: Prediction, before: Ceilings | None
    ) -> Ceilings:
        """Turn the demands into ceilings on the scalar loops' figures.

        Each ceiling is corrected by the scalar loops' error at one tuning, whose true `figures` and
        `predicted` motion are known.
        """
        limits, error = self._limits, 1.0
        excess_db, (efforts, slews, gains) = 0.0, np.ones((3, 2))
        if figures.stable:
            excess_db = max((figures.peak_db or 0) - float(decibels(estimate.sensitivity).max()), 0)
            efforts = (estimate.efforts_ma + 1e-12) / (predicted.efforts_ma + 1e-12)
            slews = (estimate.slews_ma_per_s + 1e-12) / (predicted.slews_ma_per_s + 1e-12)
            gains[1] = (estimate.gains[1].max() + 1e-12) / ((figures.fast_gain or 0) + 1e-12)
        if figures.robust_peak_db is not None:
            errors = error * np.geomspace(0.5, 8, 25)
            peaks = [decibels(estimate.robust(each)).max() + excess_db for each in errors]
            error = float(np.interp(figures.robust_peak_db, peaks, errors))
        least_mu, delay_margin = 0.0, _SPARE_MARGIN * (limits.delay_margin or 0.0)
        if before:  # the tuning is one that was found under those
            least_mu = (
                _MU_STEP * estimate.mu if self._lacks_robustness(figures) else before.least_mu
            )
            short = (limits.delay_margin or 0.0) / (figures.delay_margin or math.inf)
            delay_margin = before.delay_margin * (_SPARE_MARGIN**2 * short if short > 1 else 1)
        most_gains = np.array([limits.slow_gain or np.inf, limits.fast_gain or np.inf])
        return Ceilings(
            peak_db=self._peak_db - excess_db - _SPARE_DB,
            low_peak_db=limits.low_peak_db - excess_db - _SPARE_DB,
            robust_peak_db=self._robust_db - excess_db - 2 * _SPARE_DB,
            errors=error,
            efforts_ma=_SPARE_EFFORT * efforts * self._efforts_ma,
            slews_ma_per_s=_SPARE_EFFORT * slews * self._slews_ma_per_s,
            gains=_SPARE_GAIN * gains * most_gains,
            delay_margin=delay_margin,
            least_mu=least_mu,
            least_bandwidth_hz=self._least_bandwidth_hz,
        )
