"""The configuration file: its keys, and how it is read."""

from .beamline import Beamline
from .lines import RejectedLine, format_lines
from .load import explain, load_config
from .per_array import PerArray, for_array
from .plane import PlaneConfig
from .service import PLANES, Config, Plane
from .source import Source
from .tuning import COMPENSATORS, Compensator, FullTuning, Tuning
from .values import MAX_DEVICES, format_numbers

__all__ = [
    "COMPENSATORS",
    "MAX_DEVICES",
    "PLANES",
    "Beamline",
    "Compensator",
    "Config",
    "FullTuning",
    "PerArray",
    "Plane",
    "PlaneConfig",
    "RejectedLine",
    "Source",
    "Tuning",
    "explain",
    "for_array",
    "format_lines",
    "format_numbers",
    "load_config",
]
