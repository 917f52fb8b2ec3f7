"""The configuration table of one plane."""

from pydantic import Field, PositiveFloat

from .machine import MachineKeys
from .protection import ProtectionKeys
from .tuning import FullTuning
from .values import OneOrEach


class PlaneConfig(ProtectionKeys, FullTuning, MachineKeys):
    """The machine, tuning, protection and alarm limits of one plane."""

    ibm_warning_um: PositiveFloat | None = None
    """The integrated beam motion at which the IBM PVs go MINOR."""
    ibm_alarm_um: PositiveFloat | None = None
    """The integrated beam motion at which the IBM PVs go MAJOR."""
    beam_size_um: OneOrEach | None = None
    """The RMS beam size, for `IBM:FRACTION`: one number, or one for each BPM."""
    headroom_warning_percent: float = Field(10.0, ge=0, lt=100)
    """`HEADROOM` goes MINOR at this share of its array's lowest limit."""
