"""The store as the service uses it: the values that it keeps, and its queue of audit entries."""

import asyncio
import fcntl
import logging
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..errors import FofbError
from .database import AuditEntry, Store
from .kept import Kept
from .store_thread import StoreError, StoreThread

log = logging.getLogger(__name__)

T = TypeVar("T")
SETTLE_S = 5.0
"""The longest that a command's outcome waits for a disk which has not yet been seen to fail."""
MOST_UNWRITTEN = 10_000
"""The most audit entries that wait in memory for a store that is failing. Older ones are
dropped."""


class AsyncStore:
    """This class gives the event loop its access to the store.

    A failure of the store becomes an alarm, `fault`, which clears itself when the store works
    again.
    """

    def __init__(self, state_dir: Path, deadline_s: float = 20.0) -> None:
        """Claim `state_dir` until `close`. A call that outlasts `deadline_s` is a StoreError."""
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
        self._thread = StoreThread(state_dir, deadline_s)
        self._unwritten: deque[AuditEntry] = deque(maxlen=MOST_UNWRITTEN)
        self._kept: list[Kept[Any]] = []
        self._verified = False
        self._passing, self._passes_begun, self._last_whole_pass = asyncio.Lock(), 0, 0

    @property
    def fault(self) -> str | None:
        return self._thread.failure or self._thread.notice

    @property
    def generation(self) -> int:
        """Return a count that rises whenever the store must be written again.

        See `StoreThread.generation`.
        """
        return self._thread.generation

    def close(self) -> None:
        self._thread.drain()
        os.close(self._lock)

    async def call(self, work: Callable[[Store], T]) -> T:
        return await self._thread.call(work)

    def keep(
        self, key: str, default: T, parse: Callable[[str], T], dump: Callable[[T], str]
    ) -> Kept[T]:
        """Return a value that is text in the store, or `default` if the store has none."""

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
        """Return a value that has a table of its own."""
        self._kept.append(kept := Kept(self._thread, name, default, read, write))
        return kept

    def audit(self, entry: AuditEntry) -> None:
        """Queue an entry for the audit trail. It waits in memory until the store takes it."""
        self._unwritten.append(entry.shortened())

    async def recall(self) -> None:
        """Read every kept value that is not yet known. Raises StoreError if the store fails."""
        for kept in self._kept:
            try:
                if not kept.known:
                    await kept.recall()
            except StoreError:
                raise
            # SQLite has no checksums, so a sound page can hold nonsense.
            except (FofbError, ValueError, LookupError, TypeError, OverflowError) as error:
                log.warning(
                    "the stored %s cannot be read, and is passed over: %s", kept.name, error
                )
                kept.pass_over()

    async def catch_up(self) -> None:
        """Read what is unknown, and write what the store lacks. What fails is left for next time.

        Callers that come during one pass share the next, so a stream of them builds no backlog.
        """
        wanted = self._passes_begun + 1
        async with self._passing:
            if self._last_whole_pass >= wanted:
                return
            self._passes_begun += 1
            with suppress(StoreError):
                await self.recall()
                for kept in self._kept:
                    await kept.catch_up()
                if self._unwritten:
                    await self.call(self._flush)
            self._last_whole_pass = self._passes_begun

    async def settle(self) -> None:
        """Catch up, unless the store is failing, and give up after SETTLE_S."""
        if not self._thread.failure:
            with suppress(TimeoutError):
                async with asyncio.timeout(SETTLE_S):
                    await self.catch_up()

    async def check(self) -> None:
        """Check the store, and set or clear `fault`.

        The first check to succeed reads every page.
        """

        def probe(store: Store) -> None:
            self._thread.survey()
            store.check(thorough=not self._verified)
            self._verified = True
            if self._thread.failure:
                store.put("probe", str(time.time()))
            self._flush(store)
            self._thread.failure = None

        with suppress(StoreError):
            await self.call(probe)

    def _flush(self, store: Store) -> None:
        entries = [self._unwritten.popleft() for _ in range(len(self._unwritten))]
        try:
            if entries:
                store.add_audit(entries)
        except BaseException:
            self._unwritten.extendleft(reversed(entries))
            raise
