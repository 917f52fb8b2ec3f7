"""docs/explanations/cycles.md. It needs the compiler that `make dsp` builds."""

import os
from collections.abc import Iterator
from pathlib import Path

from ..dsp.cases import SHIPPED, Case
from ..dsp.meter import MISS_CYCLES, Work, count_cycles, longest
from . import ROOT, Figure, Unavailable

PAGES = ["explanations/cycles.md"]


def _row(case: Case, works: list[Work]) -> Figure:
    """The shares are in % of a sample."""
    ordinary = longest(work for work in works if work.phase == "ordinary")
    worst = longest(work for work in works if not work.excited)
    stalled = (worst.cycles + each * worst.cache_misses for each in MISS_CYCLES)
    counts = ordinary.cycles, worst.cycles, longest(works).cycles, *stalled
    shares = [round(100 * cycles / case.budget) for cycles in counts]
    row = f"| {case.name} | {case.cores} | {case.decimation} | {{:,}} |" + 3 * " {} % |"
    row += " {:,} |" + 2 * " {} % |"
    misses = int(round(worst.cache_misses, -1))
    return Figure(row, int(round(worst.cycles, -2)), *shares[:3], misses, *shares[3:])


def figures(quick: bool) -> Iterator[Figure]:
    toolchain = Path(os.environ.get("C6000", ROOT / "build" / "c6000"))
    if quick or not (toolchain / "bin" / "tic6x-elf-gcc").exists():
        raise Unavailable("its figures need a full run, with the compiler that `make dsp` builds")
    for case, works in count_cycles(toolchain, SHIPPED):
        yield _row(case, works)
