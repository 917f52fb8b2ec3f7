"""Runs one plane's commands one at a time, in the order that they arrive."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from ..errors import FofbError, OverdueError


class CommandQueue:
    """Every method that changes a plane takes a `slot` itself, so no caller has to know.

    A command that is made of others keeps its one slot throughout.
    """

    def __init__(self, wait_s: float) -> None:
        self._wait_s, self._lock = wait_s, asyncio.Lock()
        self._running: asyncio.Task[object] | None = None
        self._overruns = 0
        self._under_way: dict[object, str] = {}

    @property
    def busy(self) -> str:
        """The oldest command that has not ended, or nothing."""
        return next(iter(self._under_way.values()), "")

    @contextmanager
    def named(self, command: str) -> Iterator[None]:
        """Round the whole of a command, whether or not it takes a slot, for `busy` to show."""
        self._under_way[key := object()] = command
        try:
            yield
        finally:
            del self._under_way[key]

    @asynccontextmanager
    async def slot(self, patient: bool = False) -> AsyncIterator[None]:
        """A command expires, as its client will have given up. One with no client is `patient`."""
        if self._running is asyncio.current_task():
            yield
            return
        overruns = self._overruns
        try:
            async with asyncio.timeout(None if patient else self._wait_s):
                await self._lock.acquire()
        except TimeoutError:
            raise FofbError(
                f"it is dropped, after {self._wait_s:g} s behind earlier work (commands.wait_s)"
            ) from None
        self._running = asyncio.current_task()
        try:
            if self._overruns != overruns and not patient:
                raise FofbError("it is dropped, as the work ahead of it was stuck")
            yield
        except OverdueError:
            self._overruns += 1
            raise
        finally:
            self._running = None
            self._lock.release()
