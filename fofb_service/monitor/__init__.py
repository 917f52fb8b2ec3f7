"""Amplitude spectral density (ASD) and integrated beam motion (IBM), live and from files."""

from .live import Monitor
from .snapshot import PlaneSpectra, Snapshot
from .welch import Welch, integrated_motion, segment_length

__all__ = ["Monitor", "PlaneSpectra", "Snapshot", "Welch", "integrated_motion", "segment_length"]
