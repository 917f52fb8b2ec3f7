"""A stand-in for the card, the ring and the FA archiver, round the real C runtime."""

from .disturbance import EmulatedDisturbance
from .outcome import Outcome, simulate
from .process import emulate
from .recording import recorded_motion
from .simulation import PlaneEmulator, closed_loop
from .truth import seeded, true_machine

__all__ = [
    "EmulatedDisturbance",
    "Outcome",
    "PlaneEmulator",
    "closed_loop",
    "emulate",
    "recorded_motion",
    "seeded",
    "simulate",
    "true_machine",
]
