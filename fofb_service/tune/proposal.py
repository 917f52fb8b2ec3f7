"""TUNE: search on the scalar loops, check on the whole loop, and correct the one by the other."""

from dataclasses import dataclass
from functools import cached_property

from ..analysis import Figures, analyse
from ..config import FullTuning, Tuning, format_lines
from ..config.limits import Limits
from ..config.lines import MAX_LINES
from ..design import design
from .demands import Baseline, Demands
from .disturbance import Disturbance
from .prediction import Prediction, predict
from .scalar_loops import ScalarLoops
from .search import Search

CLEARLY_BETTER = 0.9
"""A proposal must leave at most this share of the motion."""
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Proposal:
    tuning: Tuning | None
    """None if nothing is clearly better."""
    now: Prediction
    predicted: Prediction
    """This and the figures are the present tuning's where there is no other."""
    figures: Figures
    summary: str


def propose(
    baseline: Baseline, limits: Limits, disturbance: Disturbance, lines: bool = True
) -> Proposal:
    """The tuning with the least `IBM:MEAN`. `lines` says whether the DSP can run any."""
    start, now = baseline.tuning, predict(baseline.design.gains, baseline.machine, disturbance)
    loops = ScalarLoops(baseline.machine, start, baseline.design, disturbance)
    if loops.two_arrays:  # the scalar loops are those of `weighted`
        start = start.model_copy(update={"input_compensator": "weighted"})
    demands = Demands(limits, baseline, now)
    ceilings = demands.ceilings(loops.estimate(start), baseline.figures, now, None)
    tuning = Search(loops, ceilings).best(start, MAX_LINES * lines)
    why = "no tuning was found within the limits"

    for _ in range(_ROUNDS):
        if tuning is None:
            break
        best = _Trial(tuning, baseline, disturbance)
        if demands.present_passes and not best.predicted.ibm_um < CLEARLY_BETTER * now.ibm_um:
            why = f"the best that is as robust would leave {best.predicted.ibm_um:.3g} um"
            break
        if not (objections := demands.objections(best.figures, best.predicted)):
            if loops.two_arrays:
                best = _with_better_compensator(best, demands)
            summary = (
                f"{describe(best.tuning, loops.two_arrays)} should leave "
                f"{best.predicted.ibm_um:.3g} um, against {now.ibm_um:.3g} um as it is tuned"
            )
            return Proposal(best.tuning.tuning, now, best.predicted, best.figures, summary)
        why = f"with the best that was found, {objections[0]}"
        ceilings = demands.ceilings(loops.estimate(tuning), best.figures, best.predicted, ceilings)
        tuning = Search(loops, ceilings).refine(tuning)[1]
    summary = f"nothing is clearly better than the present tuning's {now.ibm_um:.3g} um: {why}"
    return Proposal(None, now, now, baseline.figures, summary)


def describe(tuning: Tuning, two_arrays: bool) -> str:
    words = [f"bandwidth {tuning.bandwidth_hz:g} Hz", f"mu {tuning.mu:g}"]
    if two_arrays:
        words += [f"slow bandwidth {tuning.slow_bandwidth_hz:g} Hz", tuning.input_compensator]
    return ", ".join(
        [*words, f"lines [{format_lines(tuning.lines)}]" if tuning.lines else "no lines"]
    )


class _Trial:
    """One tuning on the whole loop. The gate is slow, so it runs only when it is asked."""

    def __init__(self, tuning: FullTuning, baseline: Baseline, disturbance: Disturbance) -> None:
        self.tuning, self.baseline, self.disturbance = tuning, baseline, disturbance
        self._gains = design(baseline.machine, tuning, baseline.design.gains.selection).gains
        self.predicted = predict(self._gains, baseline.machine, disturbance)

    @cached_property
    def figures(self) -> Figures:
        return analyse(self._gains, self.baseline.machine).figures


def _with_better_compensator(weighted: _Trial, demands: Demands) -> _Trial:
    tuning = weighted.tuning.model_copy(update={"input_compensator": "paper"})
    paper = _Trial(tuning, weighted.baseline, weighted.disturbance)
    quieter = paper.predicted.ibm_um < 0.98 * weighted.predicted.ibm_um
    return paper if quieter and not demands.objections(paper.figures, paper.predicted) else weighted
