"""The runtime's IPbus responder, as Python calls it."""

import ctypes

import numpy as np

from ..arrays import Words
from .native import LIBRARY


class Responder:
    """A responder serves `window` from word address `base`, to one thread at a time."""

    def __init__(self, window: Words, base: int = 0) -> None:
        self._window = window  # which must outlive the responder
        self._memory = np.zeros(LIBRARY.fofb_ipbus_bytes(), np.uint8)
        LIBRARY.fofb_ipbus_start(self._memory.ctypes.data, window.ctypes.data, len(window), base)

    def answer(self, request: bytes) -> bytes:
        """Return the reply to a datagram, or no bytes if it gets no reply."""
        reply = ctypes.c_void_p()
        arguments = self._memory.ctypes.data, request, len(request), ctypes.byref(reply)
        length = LIBRARY.fofb_ipbus_answer(*arguments)
        return ctypes.string_at(reply, length) if length else b""
