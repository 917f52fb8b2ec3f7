"""TUNE: search on the scalar loops, check on the whole loop, and correct the one by the other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..analysis import Figures, analyse
from ..arrays import mask_of
from ..config import FullTuning, Tuning, format_lines
from ..config.limits import Limits
from ..config.lines import MAX_LINES
from ..design import design
from ..machine import RingPlane, Selection
from ..machine.bandwidths import slow_correctors
from .demands import Baseline, Demands
from .disturbance import Disturbance
from .prediction import Prediction, predict
from .scalar_loops import ScalarLoops
from .search import Search

_MAX_PAPER_RATIO = 0.98
"""The compensator `paper` is gated only if it leaves less than this fraction of the motion that
`weighted` does, as the gate takes time."""
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Proposal:
    tuning: Tuning | None
    """The proposed tuning, or None if nothing is clearly better than the present one."""
    now: Prediction
    predicted: Prediction
    """The prediction for the proposed tuning. If there is no proposal, this and `figures` are the
    present tuning's."""
    figures: Figures
    summary: str
    left_out: tuple[int, ...] = ()
    """The zero-based correctors that are too slow for the fast array, and that `tuning` needs
    switched off."""


def propose(
    baseline: Baseline, limits: Limits, disturbance: Disturbance, lines: bool = True
) -> Proposal:
    """Return the tuning with the least `IBM:MEAN`. `lines` says whether the DSP can run any."""
    machine, start, present = baseline.machine, baseline.tuning, baseline.design
    now, selection = predict(present.gains, machine, disturbance), present.gains.selection
    slow = slow_correctors(machine, mask_of(selection.fast, machine.shape[1]))
    if slow.any():
        selection = selection.without(np.flatnonzero(slow))
        present = design(machine, start, selection)
    loops = ScalarLoops(machine, start, present, disturbance)
    if loops.two_arrays:  # the scalar loops are those of `weighted`
        start = start.model_copy(update={"input_compensator": "weighted"})

    def trial(tuning: FullTuning) -> _TriedTuning:
        return _TriedTuning(tuning, machine, selection, disturbance)

    demands = Demands(limits, baseline, now)
    best = _best(loops, demands, start, MAX_LINES * lines, trial)
    if isinstance(best, str) and machine.devices and not demands.present_passes:
        demands = Demands(limits, replace(baseline, alike_peak_db=math.inf), now)
        best = _best(loops, demands, start, MAX_LINES * lines, trial)
    if isinstance(best, str):
        summary = f"nothing is clearly better than the present tuning's {now.ibm_um:.3g} um: {best}"
        return Proposal(None, now, now, baseline.figures, summary)

    if loops.two_arrays:
        paper = trial(best.tuning.model_copy(update={"input_compensator": "paper"}))
        quieter = paper.predicted.ibm_um < _MAX_PAPER_RATIO * best.predicted.ibm_um
        best = paper if quieter and not demands.objections(paper.figures, paper.predicted) else best
    left_out, words = np.flatnonzero(slow).tolist(), describe(best.tuning, loops.two_arrays)
    if left_out:
        words += f", without the slow {machine.name_correctors(left_out)} in the fast array,"
    summary = (
        f"{words} should leave {best.predicted.ibm_um:.3g} um, against {now.ibm_um:.3g} um as it "
        "is tuned"
    )
    return Proposal(best.tuning.tuning, now, best.predicted, best.figures, summary, tuple(left_out))


def _best(
    loops: ScalarLoops,
    demands: Demands,
    start: FullTuning,
    most_lines: int,
    trial: Callable[[FullTuning], "_TriedTuning"],
) -> "_TriedTuning | str":
    """Return a tuning that meets the demands on the whole loop, or why there is none."""
    ceilings = demands.first_ceilings(loops.estimate(start))
    tuning = Search(loops, ceilings).best(start, most_lines)
    why = "no tuning was found within the limits"
    for _ in range(_ROUNDS):
        if tuning is None:
            break
        best = trial(tuning)
        if not best.predicted.ibm_um < demands.most_ibm_um:
            return f"the best that is as robust would leave {best.predicted.ibm_um:.3g} um"
        if not (objections := demands.objections(best.figures, best.predicted)):
            return best
        why = f"with the best that was found, {objections[0]}"
        ceilings = demands.ceilings(loops.estimate(tuning), best.figures, best.predicted, ceilings)
        tuning = Search(loops, ceilings).refine(tuning)[1]
    return why


def describe(tuning: Tuning, two_arrays: bool) -> str:
    words = [f"bandwidth {tuning.bandwidth_hz:g} Hz", f"mu {tuning.mu:g}"]
    if two_arrays:
        words += [f"slow bandwidth {tuning.slow_bandwidth_hz:g} Hz", tuning.input_compensator]
    return ", ".join(
        [*words, f"lines [{format_lines(tuning.lines)}]" if tuning.lines else "no lines"]
    )


class _TriedTuning:
    """This class tries one tuning on the whole loop.

    The gate is slow, so it runs only when `figures` is read.
    """

    def __init__(
        self, tuning: FullTuning, machine: RingPlane, selection: Selection, disturbance: Disturbance
    ) -> None:
        self.tuning, self._machine = tuning, machine
        self._gains = design(machine, tuning, selection).gains
        self.predicted = predict(self._gains, machine, disturbance)

    @cached_property
    def figures(self) -> Figures:
        return analyse(self._gains, self._machine).figures
