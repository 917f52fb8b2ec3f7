"""The figures from runs of the emulator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from ..arrays import Floats
from .page import COLOURS, Picture, label, panels, picture


@dataclass(frozen=True, eq=False)
class BeamRun:
    """The spectra of one run over `hz`, with a row for each controlled BPM, mode or corrector."""

    hz: Floats
    bpm_asd: Floats
    """The amplitude spectral density at each BPM, in µm/√Hz."""
    bpm_ibm: Floats
    """The integrated beam motion at each BPM, in µm."""
    mode_asd: Floats
    corrector_asd: dict[str, Floats]
    """The correctors' amplitude spectral densities in mA/√Hz, for each array that moved."""
    tripped: bool


def beam_figures(runs: dict[str, BeamRun], first_bpm: str) -> list[Picture]:
    """Draw the runs' spectra.

    The first run has the loop open, and the last is the configured design's.
    """
    (_, opened), *_, (name, closed) = runs.items()
    beam = {
        "Loop open, by BPM": (opened.bpm_asd, "Controlled BPM"),
        "Loop open, by mode": (opened.mode_asd, "Mode"),
        f"{name}, by mode": (closed.mode_asd, "Mode"),
    }
    correctors = {
        f"{name}: {array}" if len(run.corrector_asd) > 1 else name: (asd, "Corrector of the array")
        for name, run in runs.items()
        for array, asd in run.corrector_asd.items()
    }
    pictures = [
        _motion(runs, first_bpm),
        picture(
            _maps(opened.hz, beam, "ASD (µm/√Hz)"),
            "The beam's ASD round the ring and in mode space",
            "Kicks move the beam mostly in the low-order modes, which is why the weak modes can "
            "be slowed at little cost.",
        ),
    ]
    if correctors:
        caption = "With two arrays, the slow one takes the low frequencies and the fast the rest."
        maps = _maps(opened.hz, correctors, "ASD (mA/√Hz)")
        pictures.append(picture(maps, "The correctors' ASD", caption))
    return pictures


def _motion(runs: dict[str, BeamRun], first_bpm: str) -> Picture:
    figure, all_axes = panels(2, 2)
    views = {"RMS over the controlled BPMs": slice(None), first_bpm: slice(1)}
    for (title, rows), asd, ibm in zip(views.items(), all_axes[::2], all_axes[1::2], strict=True):
        for (name, run), colour in zip(runs.items(), COLOURS, strict=False):
            style = {"color": colour, "label": name + " (tripped)" * run.tripped}
            style["linestyle"] = "--" if colour == COLOURS[2] else "-"  # it may hide the one before
            asd.loglog(run.hz, _rms(run.bpm_asd[rows]), linewidth=1, **style)
            ibm.semilogx(run.hz, _rms(run.bpm_ibm[rows]), **style)
        ibm.set_ylim(bottom=0)
        label(asd, "ASD (µm/√Hz)", title=title.replace("$", r"\$"))
        label(ibm, "IBM (µm)", title=title.replace("$", r"\$"))
    return picture(
        figure,
        "Beam motion in the emulator",
        "Every run had the same disturbance and BPM noise. Beside a two-array design, the single "
        "array is its slow one alone, at the full bandwidth.",
    )


def _rms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt((rows**2).mean(axis=0)).clip(min=1e-9))


def _maps(hz: Floats, maps: dict[str, tuple[Floats, str]], quantity: str) -> Any:
    figure, all_axes = panels(len(maps))
    top = max(1e-9, *(float(values.max()) for values, _ in maps.values()))
    scale = LogNorm(top / 1e4, top)
    for (title, (values, rows)), axes in zip(maps.items(), all_axes, strict=True):
        edges = np.concatenate([hz[:1], np.sqrt(hz[1:] * hz[:-1]), hz[-1:]])
        numbers = np.arange(len(values) + 1) + 0.5
        mesh = axes.pcolormesh(edges, numbers, values.clip(min=top / 1e4), norm=scale)
        axes.set_xscale("log")
        label(axes, rows, title=title)
    figure.colorbar(mesh, ax=all_axes, label=quantity)
    return figure
