"""The figures of docs/how-to/work-with-a-slow-feedback.md."""

from collections.abc import Iterator

import trials

from . import Figure
from ._diamond import two_arrays

PAGES = ["how-to/work-with-a-slow-feedback.md"]


def figures(quick: bool) -> Iterator[Figure]:
    with two_arrays() as diamond:
        step_hz = trials.rf_step_hz(diamond, {"gain_error": 0.02, "offset_um": 5})
        yield Figure("`RF:STEP` is −{:.1f} Hz", -step_hz)
        worst_um, kept = trials.hand_over_with_drift(diamond, "y", 1 if quick else 8)
        yield Figure(
            "stays within {:.2f} µm, and the loop keeps {:.1f} %", worst_um, 100 * kept, rel=0.03
        )
