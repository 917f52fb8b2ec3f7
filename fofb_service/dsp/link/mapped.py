"""A mapped window: a PCI resource or a UIO device at a site, a plain file for the emulator."""

import fcntl
import mmap
import os
import stat
import threading
from pathlib import Path

import numpy as np

from ...arrays import Words
from .base import LinkError, MemoryLink, Read, WindowTakenError, Write, reach


def map_words(descriptor: int, count: int, map_offset: int = 0, offset: int = 0) -> Words:
    """Map a file from byte `map_offset`, and return `count` words from byte `offset` of the map.

    The mapping lasts as long as any view of it. A UIO map can only be mapped from its start, so the
    bytes before the window are mapped too.
    """
    mapping = mmap.mmap(descriptor, offset + 4 * count, offset=map_offset)
    return np.frombuffer(mapping, np.uint32, offset=offset)


class MappedLink:
    """This link is the only host of a window in a file.

    The file may appear, vanish or be replaced at any time.
    """

    contested = False  # the file's lock keeps other hosts out

    def __init__(self, path: Path, map_offset: int = 0, offset: int = 0) -> None:
        """Link to the window in a file, at these offsets in bytes, as `map_words` takes them."""
        self.name, self._path, self._offsets = str(path), path, (map_offset, offset)
        self._remapping = threading.Lock()
        self._descriptor: int | None = None
        self._words: Words = np.zeros(0, np.uint32)

    def transfer(self, *accesses: Read | Write) -> list[Words]:
        try:
            with self._remapping:
                words = self._mapped(reach(accesses))
        except OSError as error:
            raise LinkError(f"cannot map the window {self.name}: {error.strerror}") from error
        return MemoryLink(words).transfer(*accesses)

    def close(self) -> None:
        if self._descriptor is not None:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # the mappings share the lock
            os.close(self._descriptor)
        self._descriptor, self._words = None, np.zeros(0, np.uint32)

    def _mapped(self, count: int) -> Words:
        """Map at least this many words of the file that has the path now."""
        facts = self._path.stat()
        if self._descriptor is None or not os.path.samestat(facts, os.fstat(self._descriptor)):
            self.close()
            self._descriptor = self._claim()
        # Touching a mapping past the end of its file would kill the process.
        if stat.S_ISREG(facts.st_mode) and facts.st_size < sum(self._offsets) + 4 * count:
            raise LinkError(f"the window {self.name} is too short")
        if len(self._words) < count:
            self._words = map_words(self._descriptor, count, *self._offsets)
        return self._words

    def _claim(self) -> int:
        descriptor = os.open(self._path, os.O_RDWR | os.O_SYNC)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise WindowTakenError(self.name) from None
        return descriptor
