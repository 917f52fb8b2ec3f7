"""Defines `Kept`, through which the service persists every value."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Generic, TypeVar

import numpy as np

from ..errors import FofbError
from .database import Store
from .store_thread import StoreError, StoreThread

T = TypeVar("T")
_IN_DOUBT = object()
"""The marker for what the store holds after a write that did not report success."""


class Kept(Generic[T]):
    """A value in memory, which the store follows. `AsyncStore.keep` makes one.

    The value is unknown until it has been read from the store, or assigned. Reading it before then
    raises StoreError, so that nothing acts on a default in place of what operators chose.

    Use `set` for what must be refused if it cannot be stored. Assign to `value` what is true
    whatever the disk does, and it is written when it can be. Never change a value in place.
    """

    def __init__(
        self,
        thread: StoreThread,
        name: str,
        default: T,
        read: Callable[[Store], T | None],
        write: Callable[[Store, T], None],
    ) -> None:
        self.name, self.known, self._value = name, False, default
        self._thread, self._read, self._write = thread, read, write
        self._stored: object = _IN_DOUBT
        self._generation, self._changing = thread.generation, False

    @property
    def value(self) -> T:
        if not self.known:
            why = self._thread.failure or "it is still starting"
            raise StoreError(f"the IOC has not yet read what it had stored, as {why}")
        return self._value

    @value.setter
    def value(self, value: T) -> None:
        self._value, self.known = value, True

    async def recall(self) -> None:
        """Read the stored value, unless a newer one is assigned first. Raises as `read` does."""
        stored = await self._thread.call(self._read)
        if not self.known:
            self._stored = self.value = self._value if stored is None else stored
            self._generation = self._thread.generation

    def pass_over(self) -> None:
        """Take the default in place of a stored value that is nonsense, and leave that stored."""
        self._stored = self.value = self._value

    async def set(self, value: T) -> None:
        """Change the value, but only once it is on the disk."""
        async with self.changing(value):
            pass

    @asynccontextmanager
    async def changing(self, value: T) -> AsyncIterator[None]:
        """Store a new value before the block, and adopt it only if the block succeeds."""
        self._changing = True
        try:
            await self._save(value)
            try:
                yield
            except FofbError:
                with suppress(FofbError):  # `catch_up` tries again
                    await self._save(self.value)
                raise
            self.value = value
        finally:
            self._changing = False

    async def catch_up(self) -> None:
        """Write the value, unless the store is known to have it."""
        behind = not _same(self._stored, self._value) or self._generation != self._thread.generation
        if self.known and behind and not self._changing:
            await self._save(self._value)

    async def _save(self, value: T) -> None:
        generation, self._stored = self._thread.generation, _IN_DOUBT
        await self._thread.call(lambda store: self._write(store, value))
        self._stored, self._generation = value, generation


def _same(stored: object, value: object) -> bool:
    """Return whether the stored value needs no new write. Arrays are compared by identity."""
    is_array = isinstance(value, np.ndarray)
    return stored is value or (not is_array and stored == value)
