"""A stand-in for the card, the ring and the FA archiver, round the real C runtime."""

from .disturbance import Disturbance
from .process import emulate
from .simulation import Simulation, closed_loop

__all__ = ["Disturbance", "Simulation", "closed_loop", "emulate"]
