"""docs/cycles.md. It needs the compiler that `make dsp` builds."""

import os
from collections.abc import Iterator
from pathlib import Path

from ..dsp.inputs import DESIGNS
from ..dsp.meter import Phase, count_cycles
from . import ROOT, Figure, Unavailable


def _row(name: str, phases: list[Phase]) -> Figure:
    ordinary = next(phase for phase in phases if phase["name"] == "ordinary")
    worst = max(phases, key=lambda phase: phase["worst"])
    counts = ordinary["worst"], worst["worst"], worst["cache_misses"]
    return Figure(f"| {name} | {{:,}} | {{:,}} | {{:,}} |", *(round(n, -2) for n in counts))


def figures(quick: bool) -> Iterator[Figure]:
    toolchain = Path(os.environ.get("C6000", ROOT / "build" / "c6000"))
    if quick or not (toolchain / "bin" / "tic6x-elf-gcc").exists():
        raise Unavailable("its figures need a full run, with the compiler that `make dsp` builds")
    for design, phases in count_cycles(toolchain, DESIGNS, []):
        yield _row(design.name, phases)
    for design, phases in count_cycles(toolchain, DESIGNS[:1], ["-DFOFB_NO_ASSEMBLY"]):
        yield _row(f"{design.name}, in plain C", phases)
