"""The thread in which the store is used, and what has gone wrong there."""

import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ..errors import FofbError, OverdueError
from ..worker import DiskWorker
from .database import FILE_NAME, Store

T = TypeVar("T")
LOW_SPACE_BYTES = 2**20
"""The free space below which the disk counts as full, as the next gain set might not fit."""


class StoreError(FofbError):
    """The store cannot be read or written just now."""


class StoreThread:
    """This class runs work on the `Store` off the event loop.

    A corrupt store is set aside for a new one.
    """

    def __init__(self, state_dir: Path, deadline_s: float) -> None:
        self._folder, self._store, self._timeouts = state_dir, Store(state_dir), 0
        self._worker = DiskWorker(f"the disk under {state_dir}", deadline_s)
        self.failure: str | None = None
        """The reason that a call last failed. Whoever then finds the store sound clears it."""
        self.notice: str | None = None
        """The trouble that the last `survey` found in the folder, or None."""

    @property
    def generation(self) -> int:
        """Return a count that rises when the store may differ from what was written to it.

        Everything is then written again.

        That is when it is made afresh, and when a write that was given up may yet have been made.
        """
        return self._store.generation + self._timeouts

    async def call(self, work: Callable[[Store], T]) -> T:
        """Run `work` on the store. Raises StoreError if the store fails, or the deadline passes."""
        try:
            return await self._worker.run(self._guarded, work)
        except OverdueError as error:
            self._timeouts += 1
            self.failure = str(error)
            raise StoreError(self.failure) from None

    def drain(self) -> None:
        self._worker.drain()

    def survey(self) -> None:
        """Look for a full disk, and for a store that was set aside. Call it in the thread."""
        notice = None
        with suppress(OSError):
            if shutil.disk_usage(self._folder).free < LOW_SPACE_BYTES:
                notice = f"the disk under {self._folder} is full, or all but"
            elif paths := sorted(self._folder.glob(f"{FILE_NAME}.corrupt-*")):
                notice = (
                    f"the store was corrupt, and is set aside as {paths[0]}; a new one is in use. "
                    "Move that file elsewhere to clear this alarm"
                )
        self.notice = notice

    def _guarded(self, work: Callable[[Store], T]) -> T:
        try:
            try:
                return work(self._store)
            except sqlite3.DatabaseError as error:
                if type(error) is not sqlite3.DatabaseError:  # the subclasses are not corruption
                    raise
                self._set_aside()
                return work(self._store)
        except (sqlite3.Error, OSError) as error:
            self.failure = f"the store {self._store.path} cannot be used: {error}"
            raise StoreError(self.failure) from error

    def _set_aside(self) -> None:
        stamp = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{time.time_ns() % 10**9:09}"
        for ending in ("-journal", ""):
            with suppress(FileNotFoundError):
                (self._folder / f"{FILE_NAME}{ending}").rename(
                    self._folder / f"{FILE_NAME}.corrupt-{stamp}{ending}"
                )
        self.survey()
