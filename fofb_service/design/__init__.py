"""Controller design: pure functions from a machine and a tuning to frozen gains."""

from .controller import Design, design
from .filters import design_filters, paths_of
from .gains import ArrayGains, GainSet, read_gain_file, write_gain_file
from .weak_modes import element_rms

__all__ = [
    "ArrayGains",
    "Design",
    "GainSet",
    "design",
    "design_filters",
    "element_rms",
    "paths_of",
    "read_gain_file",
    "write_gain_file",
]
