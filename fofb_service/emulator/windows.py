"""The emulator's end of a window: a plain file, or an IPbus target on loopback."""

import fcntl
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from ..arrays import Words
from ..config.dsp import IpbusTarget, WindowPlace
from ..dsp.link.mapped import map_words
from ..dsp.native import LAYOUT
from ..dsp.responder import Responder
from ..errors import FofbError

Allocate = Callable[[int], Words]
"""A function that gives a window of a number of words, as `LocalDsp` asks for."""
_STOP_CHECK_S = 0.1


def served_window(place: WindowPlace) -> AbstractContextManager[Allocate]:
    if isinstance(place.window, Path):
        return _window_file(place.window, (place.map_offset, place.window_offset))
    return _ipbus_target(place.window, place.window_offset // 4)


@contextmanager
def _ipbus_target(target: IpbusTarget, base: int) -> Iterator[Allocate]:
    """Serve a window over IPbus on loopback, from its own thread, as on the card it has a core."""
    if not target.is_loopback:
        raise FofbError(
            f"dsp.window ({target}) is not on loopback, so the emulator cannot serve it"
        )
    stop = threading.Event()

    def serve(responder: Responder) -> None:
        while not stop.is_set():
            with suppress(OSError):
                request, sender = listener.recvfrom(2**16)
                if reply := responder.answer(request):
                    listener.sendto(reply, sender)

    def allocate(words: int) -> Words:
        window = np.zeros(words, np.uint32)
        thread = threading.Thread(target=serve, args=[Responder(window, base)], name="IPbus")
        thread.start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        return window

    with ExitStack() as stack:
        try:
            family = socket.AF_INET6 if ":" in target.host else socket.AF_INET
            listener = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            listener.bind((target.host, target.port))
        except OSError as error:
            raise FofbError(f"cannot serve the window {target}: {error.strerror}") from error
        listener.settimeout(_STOP_CHECK_S)
        yield allocate


@contextmanager
def _window_file(path: Path, offsets: tuple[int, int]) -> Iterator[Allocate]:
    """Claim a plain file for the window. The file never shrinks, as an IOC may have it mapped."""
    if path.resolve().parts[1:2] == ("sys",) or (path.exists() and not path.is_file()):
        raise FofbError(f"dsp.window ({path}) is not a plain file; the emulator will not touch it")

    def allocate(words: int) -> Words:
        os.posix_fallocate(descriptor, sum(offsets), 4 * words)
        return map_words(descriptor, words, *offsets)

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o660)
        with os.fdopen(descriptor, "r+b", buffering=0) as file:
            try:  # independent of the IOC's flock
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                raise FofbError(f"another emulator is using the window {path}") from None
            for start in (os.pread(descriptor, 4096, at) for at in (sum(offsets), 0)):
                if start.startswith(struct.pack("<I", LAYOUT.MAGIC)):
                    break
                if start.strip(b"\0"):
                    raise FofbError(f"dsp.window ({path}) holds other data; it is left as it is")
            yield allocate
    except OSError as error:
        raise FofbError(
            f"cannot make the window {path}: {error.strerror}; see dsp.window"
        ) from error
