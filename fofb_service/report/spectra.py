"""The picture of `fofb spectra --plot`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Floats
from .page import label, panels

MOST_CURVES = 8


def draw_spectra(spectra: Mapping[str, Floats], names: list[str] | None) -> Figure:
    """Draw `asd` and `ibm`, which are bins x channels.

    Many channels are drawn as the RMS of each kind.
    """
    figure, (left, right) = panels(2)
    count = spectra["asd"].shape[1]
    curves = names or [f"channel {number + 1}" for number in range(count)]
    if count > MOST_CURVES:
        kinds = [name.rpartition(":")[0] for name in names] if names else ["all channels"] * count
        curves = [f"{kind}, RMS of {kinds.count(kind)}" for kind in kinds]
    for name in dict.fromkeys(curves):
        members = np.array(curves) == name
        asd, ibm = (np.sqrt((spectra[k][1:, members] ** 2).mean(axis=1)) for k in ("asd", "ibm"))
        shown = name.replace("$", r"\$")
        left.semilogx(spectra["frequency"][1:], asd, linewidth=1, label=shown)
        right.semilogx(spectra["frequency"][1:], ibm)
    if spectra["asd"][1:].any():
        left.set_yscale("log", nonpositive="mask")
    right.set_ylim(bottom=0)
    label(left, "ASD (the samples' units / √Hz)")
    label(right, "IBM (the samples' units)")
    return figure
