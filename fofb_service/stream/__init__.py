"""The live part of Diamond's fast-acquisition (FA) archiver protocol, version 1.1."""

from .client import Continuity, StreamClient
from .codec import Block, ProtocolError, Subscription
from .ids import StreamIds
from .server import StreamServer

__all__ = [
    "Block",
    "Continuity",
    "ProtocolError",
    "StreamClient",
    "StreamIds",
    "StreamServer",
    "Subscription",
]
