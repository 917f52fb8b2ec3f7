"""Runs one plane's commands one at a time, in the order that they arrive."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class CommandQueue:
    """Every method that changes a plane takes a `slot` itself, so no caller has to know.

    A command that is made of others keeps its one slot throughout.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._running: asyncio.Task[object] | None = None

    @asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        if self._running is asyncio.current_task():
            yield
            return
        async with self._lock:
            self._running = asyncio.current_task()
            try:
                yield
            finally:
                self._running = None
