"""Predicts a design's stability, sensitivity, margins and corrector effort."""

from .controller import Controller
from .figures import Figures, describe, failures
from .gate import GateResult, analyse, curve_frequencies, is_stable
from .loop import Loop
from .plant import Plant

__all__ = [
    "Controller",
    "Figures",
    "GateResult",
    "Loop",
    "Plant",
    "analyse",
    "curve_frequencies",
    "describe",
    "failures",
    "is_stable",
]
