"""Amplitude spectral density (ASD) and integrated beam motion (IBM), live and from files."""

from .live import Monitor
from .recordings import recording_spectra
from .view import PlaneView
from .welch import Welch, integrated_motion

__all__ = [
    "Monitor",
    "PlaneView",
    "Welch",
    "integrated_motion",
    "recording_spectra",
]
