"""The DSP: its C runtime, the layout of a bank, and the driver for the window."""

from .bank import Bank, Protection
from .driver import LoopState, OfflineError, PlanePort, Status, Trip
from .local import LocalDsp, replay
from .window import Window, WindowTakenError

__all__ = [
    "Bank",
    "LocalDsp",
    "LoopState",
    "OfflineError",
    "PlanePort",
    "Protection",
    "Status",
    "Trip",
    "Window",
    "WindowTakenError",
    "replay",
]
