"""The configuration table of one plane."""

from pydantic import Field, PositiveFloat

from .machine import MachineKeys
from .protection import ProtectionKeys
from .tuning import FullTuning
from .values import OneOrEach

BLOCKS_TO_FIND_FROZEN = 3
"""A reading must repeat for a whole block, which may take two, and the verdict takes another."""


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

    def guard_warnings(self, sample_rate_hz: float) -> list[str]:
        """Return a warning if a block is too long for the guard on frozen BPMs to keep its time."""
        most = int(1e-3 * self.frozen_ms * sample_rate_hz / BLOCKS_TO_FIND_FROZEN)
        if not self.frozen_ms or self.slow_decimation <= max(most, 1):
            return []
        needed_ms = 1e3 * BLOCKS_TO_FIND_FROZEN * self.slow_decimation / sample_rate_hz
        return [
            f"with a slow_decimation of {self.slow_decimation}, frozen BPMs may take "
            f"{needed_ms:.3g} ms to stop the loop, though frozen_ms is {self.frozen_ms:g}: lower "
            f"it to {max(most, 1)}"
        ]
