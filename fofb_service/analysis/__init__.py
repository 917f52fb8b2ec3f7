"""What a design will do: stability, sensitivity, margins and corrector effort."""

from .figures import Figures, describe, failures
from .gate import GateResult, analyse, curve_frequencies, is_stable
from .loop import Loop

__all__ = [
    "Figures",
    "GateResult",
    "Loop",
    "analyse",
    "curve_frequencies",
    "describe",
    "failures",
    "is_stable",
]
