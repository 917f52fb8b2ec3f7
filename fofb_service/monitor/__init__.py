"""Computes amplitude spectral density (ASD) and integrated beam motion (IBM).

It works on the live stream and on recordings.
"""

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
