"""The one way to persist a value."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from ..errors import FofbError
from .database import Store

if TYPE_CHECKING:
    from .async_store import AsyncStore

T = TypeVar("T")


class Kept(Generic[T]):
    """A value in memory, which the store follows. `AsyncStore.keep` makes one.

    Use `set` for what must be refused if it cannot be stored. Assign to `value` what is true
    whatever the disk does, and it is written when it can be. Never change a value in place.
    """

    def __init__(
        self,
        store: "AsyncStore",
        name: str,
        default: T,
        read: Callable[[Store], T | None],
        write: Callable[[Store, T], None],
    ) -> None:
        self.name, self.value = name, default
        self._store, self._read, self._write = store, read, write
        self._stored, self._generation = default, store.generation
        self._changing = False

    async def recall(self) -> None:
        if (stored := await self._store.call(self._read)) is not None:
            self.value = self._stored = stored

    async def set(self, value: T) -> None:
        """It changes only once it is on the disk."""
        async with self.changing(value):
            pass

    @asynccontextmanager
    async def changing(self, value: T) -> AsyncIterator[None]:
        """The new value is on the disk during the block, and counts only if that succeeds."""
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
        behind = not _same(self._stored, self.value) or self._generation != self._store.generation
        if behind and not self._changing:
            await self._save(self.value)

    async def _save(self, value: T) -> None:
        generation = self._store.generation
        await self._store.call(lambda store: self._write(store, value))
        self._stored, self._generation = value, generation


def _same(stored: object, value: object) -> bool:
    """An equal value that is assigned anew need not be written. Arrays go by identity."""
    return stored is value or (not isinstance(value, np.ndarray) and stored == value)
