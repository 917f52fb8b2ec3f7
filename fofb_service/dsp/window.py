"""Maps the window: a PCI resource or a UIO device at a site, a plain file for the emulator."""

import fcntl
import mmap
import os
import stat
import threading
from pathlib import Path

import numpy as np

from ..arrays import Words
from ..config import PLANES, Plane
from ..errors import FofbError
from .driver import PlanePort
from .native import LAYOUT as L
from .native import read_words
from .status import OfflineError


class WindowTakenError(FofbError):
    """Another host drives this window."""


def map_words(descriptor: int, count: int, map_offset: int = 0, offset: int = 0) -> Words:
    """The words from byte `offset` of a mapping, which lasts as long as any view of it.

    A UIO map can only be mapped from its start, so the bytes before the window are mapped too.
    """
    mapping = mmap.mmap(descriptor, offset + 4 * count, offset=map_offset)
    return np.frombuffer(mapping, np.uint32, offset=offset)


class Window:
    """The one host of a window that may appear, vanish or be formatted afresh at any time."""

    def __init__(self, path: Path, map_offset: int = 0, offset: int = 0) -> None:
        """The offsets are those of `map_words`."""
        self.path = path
        self._offsets = map_offset, offset
        self._command_locks = {plane: threading.Lock() for plane in PLANES}
        self._descriptor: int | None = None
        self._words: Words = np.zeros(0, np.uint32)

    def port(self, plane: Plane) -> PlanePort:
        """A port onto the window as it is now. Raises OfflineError with the reason if none."""
        try:
            return PlanePort(self._current(), plane, command_lock=self._command_locks[plane])
        except OSError as error:
            raise OfflineError(f"cannot map the window {self.path}: {error.strerror}") from error

    def close(self) -> None:
        if self._descriptor is not None:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # the mappings share the lock
            os.close(self._descriptor)
        self._descriptor, self._words = None, np.zeros(0, np.uint32)

    def _current(self) -> Words:
        facts = self.path.stat()
        if self._descriptor is None or not os.path.samestat(facts, os.fstat(self._descriptor)):
            self.close()
            self._descriptor = self._claim()

        def need(count: int) -> None:
            # Touching a mapping past the end of its file would kill the process.
            if stat.S_ISREG(facts.st_mode) and facts.st_size < sum(self._offsets) + 4 * count:
                raise OfflineError(f"the window {self.path} is too short")
            if len(self._words) < count and self._descriptor is not None:
                self._words = map_words(self._descriptor, count, *self._offsets)

        need(L.HEADER_WORDS)
        header = read_words(self._words[: L.HEADER_WORDS]).tolist()
        if header[L.HEADER_MAGIC] != L.MAGIC:
            raise OfflineError(f"no runtime has formatted the window {self.path}")
        if header[L.HEADER_VERSION] not in range(1, L.VERSION + 1):
            raise OfflineError(
                f"the window {self.path} has layout {header[L.HEADER_VERSION]}, but this release "
                f"drives layouts 1 to {L.VERSION}"
            )
        total = max(header[L.HEADER_TOTAL_WORDS], L.HEADER_WORDS)
        need(total)
        return self._words[:total]

    def _claim(self) -> int:
        descriptor = os.open(self.path, os.O_RDWR | os.O_SYNC)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise WindowTakenError(f"another IOC is using the window {self.path}") from None
        return descriptor
