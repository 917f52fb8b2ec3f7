"""Holds the public Python interface, as thin covers so that what lies under them may change."""

from ..errors import FofbError
from .controller import Analysis, Gains, analyse_gains, design_gains
from .machine import Machine
from .signals import Simulation, Spectra, simulate, take_spectra

__all__ = [
    "Analysis",
    "FofbError",
    "Gains",
    "Machine",
    "Simulation",
    "Spectra",
    "analyse_gains",
    "design_gains",
    "simulate",
    "take_spectra",
]
