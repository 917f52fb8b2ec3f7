"""The configuration table of one plane."""

from pydantic import Field, PositiveFloat

from .machine import MachineKeys
from .protection import ProtectionKeys
from .tuning import FullTuning
from .values import OneOrEach

BLOCKS_TO_FIND_FROZEN = 3
"""The DSP needs up to this many blocks to find a frozen BPM. Two may pass before the reading has
repeated for one whole block, and the verdict takes a third."""


class PlaneConfig(ProtectionKeys, FullTuning, MachineKeys):
    """A plane's table also sets the limits at which the plane's PVs go into alarm.

    These limits never stop the loop. IBM is the integrated beam motion.
    """

    ibm_warning_um: PositiveFloat | None = None
    """The motion in µm at which `IBM:MEAN` and `IBM:WORST` go MINOR. Without it, they have no MINOR
    limit."""
    ibm_alarm_um: PositiveFloat | None = None
    """The motion in µm at which `IBM:MEAN` and `IBM:WORST` go MAJOR. Without it, they have no MAJOR
    limit."""
    beam_size_um: OneOrEach | None = None
    """The RMS beam size in µm, with which `IBM:FRACTION` compares the motion. Give one number, or
    one for each BPM. Without it, that PV is INVALID."""
    headroom_warning_percent: float = Field(10.0, ge=0, lt=100)
    """The margin at which `HEADROOM:SLOW` or `HEADROOM:FAST` goes MINOR, as a percentage of the
    lowest current limit in that array."""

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
