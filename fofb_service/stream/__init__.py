"""The live part of Diamond's fast-acquisition (FA) archiver protocol, version 1.1."""

from .client import StreamClient
from .codec import Block, ProtocolError, Subscription
from .continuity import Continuity, Run
from .ids import StreamIds
from .server import StreamServer

__all__ = [
    "Block",
    "Continuity",
    "ProtocolError",
    "Run",
    "StreamClient",
    "StreamIds",
    "StreamServer",
    "Subscription",
]
