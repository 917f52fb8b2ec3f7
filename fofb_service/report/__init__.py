"""`fofb report`: the paper's figures for one machine, on one self-contained page."""

from .beam import BeamRun, beam_figures
from .page import Section, render_page
from .theory import Sweep, modes_picture, sweep, theory_figures

__all__ = [
    "BeamRun",
    "Section",
    "Sweep",
    "beam_figures",
    "modes_picture",
    "render_page",
    "sweep",
    "theory_figures",
]
