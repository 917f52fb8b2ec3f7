"""Runs the store off the event loop, and turns its failures into an alarm that clears itself."""

import asyncio
import fcntl
import logging
import os
import shutil
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..errors import FofbError
from .database import FILE_NAME, AuditEntry, Store
from .kept import Kept

log = logging.getLogger(__name__)

T = TypeVar("T")
LOW_SPACE_BYTES = 2**20
AUDIT_WAIT_S = 5.0


class StoreError(FofbError):
    """The store cannot be read or written just now."""


class AsyncStore:
    def __init__(self, state_dir: Path, deadline_s: float = 20.0) -> None:
        """Claims `state_dir` until `close`. A call that outlasts `deadline_s` is a StoreError."""
        try:
            state_dir.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(state_dir, os.O_RDONLY)
        except OSError as error:
            raise FofbError(f"cannot use state_dir {state_dir}: {error.strerror}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise FofbError(f"another IOC is using the store in {state_dir}") from None
        self._folder, self._store = state_dir, Store(state_dir)
        self._deadline_s, self._timeouts = deadline_s, 0
        self._thread = ThreadPoolExecutor(1, "store")
        self._unwritten: deque[AuditEntry] = deque(maxlen=10_000)
        self._kept: list[Kept[Any]] = []
        self._failure: str | None = None
        self._notice: str | None = None

    @property
    def fault(self) -> str | None:
        return self._failure or self._notice

    @property
    def generation(self) -> int:
        """Rises when the store may differ from what was written to it, which is then written again.

        That is when it is made afresh, and when a write that was given up may yet have been made.
        """
        return self._store.generation + self._timeouts

    def close(self) -> None:
        self._thread.shutdown()
        os.close(self._lock)

    async def call(self, work: Callable[[Store], T]) -> T:
        try:
            async with asyncio.timeout(self._deadline_s):
                return await asyncio.wrap_future(self._thread.submit(self._guarded, work))
        except TimeoutError:
            self._timeouts += 1
            self._failure = f"the disk under {self._folder} does not answer"
            raise StoreError(self._failure) from None

    def keep(
        self, key: str, default: T, parse: Callable[[str], T], dump: Callable[[T], str]
    ) -> Kept[T]:
        """A value that is text in the store. Until `recall`, it is `default`."""

        def read(store: Store) -> T | None:
            text = store.get(key)
            return None if text is None else parse(text)

        return self.keep_with(key, default, read, lambda store, value: store.put(key, dump(value)))

    def keep_with(
        self,
        name: str,
        default: T,
        read: Callable[[Store], T | None],
        write: Callable[[Store, T], None],
    ) -> Kept[T]:
        """A value that has a table of its own."""
        self._kept.append(kept := Kept(self, name, default, read, write))
        return kept

    async def recall(self) -> None:
        """Take up every kept value. SQLite has no checksums, so a sound page can hold nonsense."""
        for kept in self._kept:
            try:
                await kept.recall()
            except (FofbError, ValueError, LookupError, TypeError, OverflowError) as error:
                log.warning(
                    "the stored %s cannot be read, and is passed over: %s", kept.name, error
                )

    async def catch_up(self) -> None:
        """Write the kept values that the store lacks. What fails is left for the next call."""
        with suppress(StoreError):
            for kept in self._kept:
                await kept.catch_up()

    async def audit(self, entry: AuditEntry) -> None:
        """Never fails: the loop must open on a full disk. The entry waits for the disk instead."""
        self._unwritten.append(entry.shortened())
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(AUDIT_WAIT_S):
                await self.call(self._flush)

    async def check(self, thorough: bool = False) -> None:
        """Look for trouble, and for the end of it."""

        def look(store: Store) -> None:
            store.check(thorough)
            if self._failure:
                store.put("probe", str(time.time()))
            self._flush(store)
            self._failure = None

        with suppress(StoreError):
            await self.call(look)
        self._notice = await asyncio.to_thread(self._survey)

    def _flush(self, store: Store) -> None:
        entries = [self._unwritten.popleft() for _ in range(len(self._unwritten))]
        try:
            if entries:
                store.add_audit(entries)
        except BaseException:
            self._unwritten.extendleft(reversed(entries))
            raise

    def _survey(self) -> str | None:
        with suppress(OSError):
            if shutil.disk_usage(self._folder).free < LOW_SPACE_BYTES:
                return f"the disk under {self._folder} is full, or all but"
            for path in sorted(self._folder.glob(f"{FILE_NAME}.corrupt-*"))[:1]:
                return (
                    f"the store was corrupt, and is set aside as {path}; a new one is in use. "
                    "Move that file elsewhere to clear this alarm"
                )
        return None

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
            self._failure = f"the store {self._store.path} cannot be used: {error}"
            raise StoreError(self._failure) from error

    def _set_aside(self) -> None:
        stamp = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{time.time_ns() % 10**9:09}"
        for ending in ("-journal", ""):
            with suppress(FileNotFoundError):
                (self._folder / f"{FILE_NAME}{ending}").rename(
                    self._folder / f"{FILE_NAME}.corrupt-{stamp}{ending}"
                )
        self._notice = self._survey()
