"""Finds the tuning with the least motion under given ceilings, on the scalar loops."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, decibels
from ..config import FullTuning, RejectedLine, Tuning
from ..config.tuning import MAX_MU
from ..errors import FofbError
from .scalar_loops import Estimate, ScalarLoops

DEEPEST = 0.97  # a full null inverts even the weakest modes at the line, for next to no gain
_MIN_LINE_BENEFIT = 0.02
"""A line must lower the motion by about this fraction to be kept."""
_COST_PER_DB = 0.03
"""The cost, as a fraction of the motion, of each dB that errors in the gains add to the peak."""
_MOST_FAILURES = 2  # places at which a line was not worth having, after which the search ends
_SHALLOW = 0.4  # a line of less depth may be of no use any more
_ROUNDING_DB = 0.02  # by which a ceiling may be missed
_FAR_OVER_DB, _BACK_OFF = 0.5, 0.3  # the second is a step in the logarithm of the bandwidth
_NARROW, _BROAD, _WIDEST, _NARROWEST = 0.04, 0.5, 0.9, 0.01  # a line's width over its frequency
_BROAD_MOTION_RATIO = 1.5  # times the motion in a narrow notch, that a broad one must hold
_FIRST_DEPTH, _LEAST_DEPTH = 0.6, 0.05
_MOST_SHIFT = 0.15  # of a line's frequency in one refinement, or two half-widths if that is less
_HIGHEST_LINE, _HIGHEST_BANDWIDTH = 0.3, 0.4  # of the sample rate
_SLOW_SHARES = 0.01, 0.5  # the range of the slow bandwidth over the fast one
_MU_RANGE = 100  # μ stays this far below the strongest mode, and goes as far below the weakest
_COST_SCALE, _DEPTH_SCALE = 10, 3  # which make the cost's curvature about 1, as SLSQP first assumes


@dataclass(frozen=True, eq=False)
class Ceilings:
    """The ceilings are the limits that the search must meet, in the scalar loops' own figures."""

    peak_db: float
    low_peak_db: float
    robust_peak_db: float
    errors: float
    """The factor on the machine's errors with which the robust peak is found."""
    efforts_ma: Floats
    """The limits on the RMS outputs. This and the next two fields have an entry for the slow array
    and one for the fast."""
    slews_ma_per_s: Floats
    gains: Floats
    delay_margin: float
    least_mu: float
    least_bandwidth_hz: float

    def slack(self, estimate: Estimate, rate_hz: float) -> Floats:
        """Return the margin to each ceiling in dB, which is negative where it is exceeded."""
        allowed_db = np.where(
            estimate.hz <= rate_hz / 500, min(self.low_peak_db, self.peak_db), self.peak_db
        )
        # By the small-gain theorem, which is enough for the margin but may ask for more.
        turn = np.minimum(2 * math.pi * estimate.hz / rate_hz * self.delay_margin, math.pi)
        return np.concatenate(
            [
                (allowed_db - decibels(estimate.sensitivity)).min(axis=1),
                self.robust_peak_db - decibels(estimate.robust(self.errors).max(axis=1)),
                decibels(self.efforts_ma) - decibels(estimate.efforts_ma),
                decibels(self.slews_ma_per_s) - decibels(estimate.slews_ma_per_s),
                decibels(self.gains) - decibels(estimate.gains.max(axis=(1, 2))),
                -decibels((2 * np.sin(turn / 2) * estimate.complement).max(keepdims=True)[0]),
            ]
        )


class Search:
    """The search adds lines one at a time where most motion is left, and retunes each time."""

    def __init__(self, loops: ScalarLoops, ceilings: Ceilings) -> None:
        self._loops, self._ceilings = loops, ceilings

    def best(self, start: FullTuning, most_lines: int) -> FullTuning | None:
        """Return the best tuning with up to `most_lines` lines, or None if none is allowed."""
        starts = [start.model_copy(update={"lines": ()})]
        if 0 < len(start.lines) <= most_lines:
            starts.append(start)
        cost, best = min(map(self.refine, starts), key=lambda pair: pair[0])
        tried_hz: list[float] = []
        while best and len(best.lines) < most_lines and len(tried_hz) < _MOST_FAILURES:
            if not (lines := self._next_lines(best, tried_hz)):
                break
            for line in lines:
                new_cost, new = self.refine(best.model_copy(update={"lines": (*best.lines, line)}))
                if new and new_cost < cost - _MIN_LINE_BENEFIT:
                    cost, best = new_cost, new
                    break
            else:
                tried_hz.append(lines[0].hz)
        if best and len(best.lines) < most_lines and (start_below := self._with_line_below(best)):
            new_cost, new = self.refine(start_below)
            if new and new_cost < cost - _MIN_LINE_BENEFIT:
                cost, best = new_cost, new
        return best and self._pruned(cost, best)

    def _with_line_below(self, tuning: FullTuning) -> FullTuning | None:
        """Split the lowest broad line into a narrow one, and a broad one below it.

        A line grows broad to serve both a resonance and the ground's motion beneath. Two lines do
        that better, but no small step leads there.
        """
        broad = [line for line in tuning.lines if 2 * line.half_width_hz > _BROAD * line.hz / 2]
        if not broad:
            return None
        old = min(broad, key=lambda line: line.hz)
        narrow = RejectedLine(hz=old.hz, width_hz=_BROAD * old.hz / 2, depth=old.depth)
        below = RejectedLine(hz=old.hz / 2, width_hz=_WIDEST * old.hz / 2, depth=_FIRST_DEPTH / 2)
        rest = [line for line in tuning.lines if line is not old]
        return tuning.model_copy(update={"lines": (*rest, narrow, below)})

    def _pruned(self, cost: float, tuning: FullTuning) -> FullTuning:
        """Drop each shallow line that no longer earns its place, now that others have joined it."""
        for hz in [line.hz for line in tuning.lines if (line.depth or 1) < _SHALLOW]:
            idle = min(tuning.lines, key=lambda line: abs(line.hz - hz))
            rest = tuple(line for line in tuning.lines if line is not idle)
            new_cost, new = self.refine(tuning.model_copy(update={"lines": rest}))
            tuning = new if new and new_cost < cost + _MIN_LINE_BENEFIT else tuning
        return tuning

    def refine(self, start: FullTuning) -> tuple[float, FullTuning | None]:
        """Return the cost and the tuning of the nearest optimum with as many lines as `start`.

        The method is sequential quadratic programming, and the cost is about the logarithm of the
        motion. The result is infinity and None if no tuning meets the ceilings.
        """
        from scipy.optimize import minimize  # slow to import

        space = _Space(start, self._loops, self._ceilings)
        known: dict[bytes, tuple[float, Floats]] = {}

        def judge(x: Floats) -> tuple[float, Floats]:
            if (key := x.tobytes()) not in known:
                known[key] = self._judge(space.tuning(x))
            return known[key]

        try:
            # From a start that is far over the ceilings, SLSQP often never gets under them.
            first, lowest = space.start.copy(), space.bounds[0][0]
            while judge(first)[1].min() < -_FAR_OVER_DB and first[0] > lowest:
                first[0] = max(first[0] - _BACK_OFF, lowest)
            minimize(  # type: ignore[call-overload]
                lambda x: _COST_SCALE * judge(x)[0],
                first,
                method="SLSQP",
                bounds=space.bounds,
                constraints={"type": "ineq", "fun": lambda x: judge(x)[1]},
                options={"maxiter": 25, "ftol": 5e-3, "eps": 5e-3},
            )
            met = [
                (cost, key) for key, (cost, slack) in known.items() if slack.min() > -_ROUNDING_DB
            ]
            cost, key = min(met)
            return cost, start.with_tuning(_rounded(space.tuning(np.frombuffer(key))))
        except (ValueError, FofbError):  # none met the ceilings, or two lines came to overlap
            return math.inf, None

    def _judge(self, tuning: FullTuning) -> tuple[float, Floats]:
        estimate = self._loops.estimate(tuning)
        exposure = estimate.robust(self._ceilings.errors).max() / estimate.sensitivity.max()
        cost = math.log(estimate.rms_um) + _COST_PER_DB * decibels(float(exposure))
        return cost, self._ceilings.slack(estimate, self._loops.rate_hz)

    def _next_lines(self, tuning: FullTuning, tried_hz: list[float]) -> list[RejectedLine]:
        """Return first guesses for one more line, where a notch would remove most motion."""
        loops = self._loops
        hz, left = loops.hz, loops.estimate(tuning).residual
        widths = np.maximum(2 * loops.bin_hz, _NARROW * hz)
        shares = left / (1 + (2 * (hz - hz[:, None]) / widths[:, None]) ** 2)
        free = (hz > 3 * loops.bin_hz) & (hz < loops.rate_hz / 4)
        for line in tuning.lines:
            free &= np.abs(hz - line.hz) > np.maximum(2 * line.half_width_hz, widths)
        for each in tried_hz:
            free &= np.abs(hz - each) > 4 * widths
        i = int(np.argmax(shares.sum(axis=1) * free))
        if not free[i] or shares[i].sum() < _MIN_LINE_BENEFIT * left.sum():
            return []
        # Inside the loop's bandwidth a broad notch is cheap. It is also a separate optimum, so a
        # start must be broad wherever the motion is. One that costs too much may shrink to nothing
        # and miss the narrow optimum, so that is tried next.
        near = np.abs(hz - hz[i]) < _BROAD * hz[i]
        broad = (
            hz[i] < tuning.bandwidth_hz and left[near].sum() > _BROAD_MOTION_RATIO * shares[i].sum()
        )
        narrow = RejectedLine(hz=float(hz[i]), width_hz=float(widths[i]), depth=_FIRST_DEPTH)
        if broad and _BROAD * narrow.hz > widths[i]:
            return [narrow.model_copy(update={"width_hz": _BROAD * narrow.hz}), narrow]
        return [narrow]


class _Space:
    """This class maps tunings near `start` to vectors, in which a step of 1 is a large change."""

    def __init__(self, start: FullTuning, loops: ScalarLoops, ceilings: Ceilings) -> None:
        self._start, self._two_arrays = start, loops.two_arrays
        rate_hz, strengths = loops.rate_hz, loops.strengths
        most_mu = min(max(float(strengths.max()) / _MU_RANGE, start.mu), MAX_MU / 2)
        least_mu = min(max(ceilings.least_mu, float(strengths.min()) / _MU_RANGE), most_mu)
        share = (start.slow_bandwidth_hz or start.bandwidth_hz) / start.bandwidth_hz
        rows = [  # the value, the least and the most
            np.log([start.bandwidth_hz, ceilings.least_bandwidth_hz, _HIGHEST_BANDWIDTH * rate_hz]),
            np.log([max(start.mu, least_mu), least_mu, most_mu]),
            np.log([share, min(*_SLOW_SHARES, share), max(*_SLOW_SHARES, share)]),
        ]
        for line in start.lines:
            reach = min(2, _MOST_SHIFT * line.hz / line.half_width_hz)
            top = min(reach, (_HIGHEST_LINE * rate_hz - line.hz) / line.half_width_hz)
            width = 2 * line.half_width_hz / line.hz
            # A notch narrower than two bins would be fitted to the estimate's own noise.
            narrowest = min(max(2 * loops.bin_hz / line.hz, _NARROWEST), _WIDEST)
            rows.append(np.array([0, -reach, max(top, 0)]))
            rows.append(np.log([width, narrowest, _WIDEST if line.hz < rate_hz / 5 else narrowest]))
            rows.append(_DEPTH_SCALE * np.array([line.depth or 1, _LEAST_DEPTH, DEEPEST]))
        values, least, most = np.array(rows).T
        self.start, self.bounds = values.clip(least, most), list(zip(least, most, strict=True))

    def tuning(self, x: Floats) -> FullTuning:
        bandwidth_hz, mu, share = np.exp(x[:3]).tolist()
        lines = []
        for line, (shift, width, depth) in zip(
            self._start.lines, x[3:].reshape(-1, 3).tolist(), strict=True
        ):
            hz = line.hz + shift * line.half_width_hz
            lines.append(
                RejectedLine(hz=hz, width_hz=hz * math.exp(width), depth=depth / _DEPTH_SCALE)
            )
        changes = {"bandwidth_hz": bandwidth_hz, "mu": mu, "lines": tuple(lines)}
        if self._two_arrays:
            changes["slow_bandwidth_hz"] = share * bandwidth_hz
        return self._start.model_copy(update=changes)


def _rounded(tuning: FullTuning) -> Tuning:
    """Round a tuning to as many digits as matter, and validate it."""

    def short(value: float | None, digits: int = 3) -> float | None:
        return value and float(f"{value:.{digits}g}")

    lines = [
        {"hz": short(line.hz, 4), "width_hz": short(line.width_hz), "depth": short(line.depth)}
        for line in tuning.lines
    ]
    numbers = {
        key: short(getattr(tuning, key)) for key in ("bandwidth_hz", "slow_bandwidth_hz", "mu")
    }
    return Tuning.model_validate(
        numbers | {"input_compensator": tuning.input_compensator, "lines": lines}
    )
