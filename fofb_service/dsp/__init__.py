"""The DSP: its C runtime, the layout of a bank, and the driver for the window."""

from .bank import Bank
from .capabilities import Capabilities, UnsupportedError
from .driver import PlanePort
from .excitation import Excitation
from .link import OfflineError, WindowTakenError
from .local import LocalDsp, replay
from .mailbox import UndecidedError
from .protection import Guards, Protection
from .room import Room
from .status import ExcitationState, ExcitationStatus, LoopState, Status
from .trips import Trip, TripCause

__all__ = [
    "Bank",
    "Capabilities",
    "Excitation",
    "ExcitationState",
    "ExcitationStatus",
    "Guards",
    "LocalDsp",
    "LoopState",
    "OfflineError",
    "PlanePort",
    "Protection",
    "Room",
    "Status",
    "Trip",
    "TripCause",
    "UndecidedError",
    "UnsupportedError",
    "WindowTakenError",
    "replay",
]
