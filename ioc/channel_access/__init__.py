"""The Channel Access server: caproto's, with its weak points replaced.

caproto has the sockets, and parses, checks and frames every message. What a request gets is settled
here, within the tasks of the client that sent it, and as EPICS Base would settle it. caproto's own
channels convert in tasks that all clients share, so one monitor that fails ends the server.

This package is the only code that relies on caproto's internals.
"""

from .server import serve_channel_access

__all__ = ["serve_channel_access"]
