"""Controller design: pure functions from a ring and its settings to frozen gains."""

from .controller import Design, design_controller
from .filters import Filter, hold_pole
from .gains import GainSet, read_gain_file, write_gain_file

__all__ = [
    "Design",
    "Filter",
    "GainSet",
    "design_controller",
    "hold_pole",
    "read_gain_file",
    "write_gain_file",
]
