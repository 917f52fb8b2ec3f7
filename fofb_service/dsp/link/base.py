"""The interface of every link to the window: ordered reads and writes of words, which can fail."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...arrays import Words
from ...errors import FofbError
from ..native import copy_words


class OfflineError(FofbError):
    """The DSP is not there, or does not answer."""


class LinkError(OfflineError):
    """A transfer failed. Any first part of it may have been made."""


class WindowTakenError(LinkError):
    """The error that is raised when another host drives this window."""

    def __init__(self, window: str) -> None:
        super().__init__(f"another IOC is using the window {window}")


@dataclass(frozen=True)
class Read:
    address: int
    """The first address to read, in words from the window's start."""
    length: int


@dataclass(frozen=True, eq=False)
class Write:
    address: int
    words: Words

    @property
    def length(self) -> int:
        return len(self.words)


class Link(Protocol):
    """A connection to the window.

    Any thread may use it, and a long transfer does not hold up a short one.
    """

    name: str
    """The window's place, for messages."""

    @property
    def contested(self) -> bool:
        """True if another host has lately been seen on the window, though this one drives it."""

    def transfer(self, *accesses: Read | Write) -> list[Words]:
        """Make the accesses in order, each once, and return what each `Read` found.

        After a LinkError, a write that has not landed by the end of the next transfer never will.
        """

    def close(self) -> None: ...


class MemoryLink:
    """A window that is an array in this process."""

    name, contested = "in memory", False

    def __init__(self, words: Words) -> None:
        self.words = words

    def transfer(self, *accesses: Read | Write) -> list[Words]:
        if reach(accesses) > len(self.words):
            raise LinkError(f"the window {self.name} is too short")
        found = []
        for access in accesses:
            place = self.words[access.address : access.address + access.length]
            if isinstance(access, Write):
                copy_words(place, access.words)
            else:
                found.append(np.empty(access.length, np.uint32))
                copy_words(found[-1], place)
        return found

    def close(self) -> None:
        pass


def reach(accesses: Sequence[Read | Write]) -> int:
    """Return the length of the window that these accesses need, in words."""
    return max(access.address + access.length for access in accesses)


@dataclass(frozen=True)
class Area:
    """A part of the window. `read` and `write` act at once, and the others make an access."""

    link: Link
    start: int
    length: int

    def reading(self, offset: int = 0, length: int | None = None) -> Read:
        """Return a read of up to `length` words, but none past the area's end."""
        room = self.length - offset
        return Read(self.start + offset, room if length is None else min(length, room))

    def writing(self, offset: int, words: Words | list[int]) -> Write:
        if offset + len(words) > self.length:
            raise ValueError("the write would pass the end of its area")
        return Write(self.start + offset, np.ascontiguousarray(words, np.uint32))

    def read(self, offset: int = 0, length: int | None = None) -> Words:
        return self.link.transfer(self.reading(offset, length))[0]

    def write(self, offset: int, words: Words | list[int]) -> None:
        self.link.transfer(self.writing(offset, words))
