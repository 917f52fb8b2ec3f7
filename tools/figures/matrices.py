"""Gives the built-in rings' sizes, and the readers' limits, in docs/reference/matrices.md."""

from collections.abc import Iterator

from fofb_service.config import MAX_DEVICES
from fofb_service.formats import limits
from fofb_service.machine import matrices_in

from . import Figure

PAGES = ["reference/matrices.md"]


def figures(quick: bool) -> Iterator[Figure]:
    diamond, second = (matrices_in(f"model:{ring}")["x"] for ring in ("diamond", "diamond2"))
    yield Figure("Diamond, with {} BPMs and {} correctors", *diamond.values.shape)
    yield Figure(
        "Diamond-II, with {} BPMs, {} slow correctors and then {} fast ones",
        *(len(second.values), (~second.fast).sum(), second.fast.sum()),
    )
    yield Figure("- {:,} BPMs or correctors;", MAX_DEVICES)
    yield Figure("- {:.0f} MB of arrays;", limits.MAX_MATRIX_BYTES / 1e6)
    yield Figure("- {:.0f} MB of text;", limits.MAX_TEXT_BYTES / 1e6)
    yield Figure("- {} levels of nesting, and {:,} cells,", limits.MAX_NESTING, limits.MAX_CELLS)
