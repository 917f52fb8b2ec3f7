"""What a design will do: stability, sensitivity, robustness and corrector effort."""

from .gate import Analysis, Figures, analyse, curve_frequencies, failures
from .loop import Loop

__all__ = ["Analysis", "Figures", "Loop", "analyse", "curve_frequencies", "failures"]
