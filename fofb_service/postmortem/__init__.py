"""The record of a stop of the loop: its file, and what can be seen in it."""

from .circumstances import Circumstances, Command
from .read import read_post_mortem
from .record import PostMortem, Signals
from .stop import Stop
from .traces import TRACE_POINTS, Traces
from .write import write_post_mortem

__all__ = [
    "TRACE_POINTS",
    "Circumstances",
    "Command",
    "PostMortem",
    "Signals",
    "Stop",
    "Traces",
    "read_post_mortem",
    "write_post_mortem",
]
