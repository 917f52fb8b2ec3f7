"""The table of docs/explanations/weighted-compensator.md."""

from collections.abc import Iterator

from rings import at_one_rate, designed

from fofb_service.analysis import analyse

from . import ROOT, Figure, shared
from ._experiment import small_or_diamond

PAGES = ["explanations/weighted-compensator.md"]


def _row(name, path):
    found = []
    for compensator in ("paper", "weighted"):
        for plane in "xy":
            _, machine, design = designed(path, plane, input_compensator=compensator)
            found.append(analyse(design.gains, machine, margins=False).figures)
    template = "| {} |" + " {:.2f} / {:.2f} dB |" * 2 + " {:.3g} / {:.3g} A/mm |" * 2
    return Figure(template, name, *(f.low_peak_db for f in found), *(f.fast_gain for f in found))


def figures(quick: bool) -> Iterator[Figure]:
    if not quick:
        yield _row("`model:diamond2`", at_one_rate(ROOT / "deploy" / "diamond2-model.toml"))
        yield _row("Sirius", shared() / "configs" / "sirius.toml")
    yield _row("Diamond, 2022", small_or_diamond(quick))
