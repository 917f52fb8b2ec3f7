"""A thread for one kind of blocking work, so that work which hangs holds up no other kind."""

import asyncio
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

from .errors import OverdueError

T = TypeVar("T")
_Job = tuple[Future[Any], Callable[[], Any]]

DRAIN_S = 5.0
"""The time for which a stopping service waits for a thread. A sound disk or link needs far less."""


class Worker:
    """A worker runs calls one at a time, in the order that they were given.

    The service uses these in place of asyncio's shared pool, which a hung disk can fill. The thread
    ends with its `Worker`, and never keeps the process from exiting.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=[self._jobs], name=name, daemon=True).start()
        weakref.finalize(self, self._jobs.put, None)

    def submit(self, function: Callable[..., T], *arguments: object) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, partial(function, *arguments)))
        return future

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        """Return the call's result. If this is cancelled before the call begins, it never does."""
        return await asyncio.wrap_future(self.submit(function, *arguments))

    def drain(self) -> None:
        """Block until the calls that have been given are done, or for DRAIN_S."""
        wait([self.submit(lambda: None)], DRAIN_S)


class DiskWorker(Worker):
    """A `Worker` for the files on one disk, whose callers give up on it after `deadline_s`."""

    def __init__(self, disk: str, deadline_s: float) -> None:
        """Start the thread.

        `disk` names the disk for operators, as in "the disk that holds the matrix file".
        """
        super().__init__("disk")
        self._disk, self._deadline_s = disk, deadline_s

    async def run(self, function: Callable[..., T], *arguments: object) -> T:
        try:
            async with asyncio.timeout(self._deadline_s):
                return await super().run(function, *arguments)
        except TimeoutError:
            raise OverdueError(f"{self._disk} does not answer") from None


def _serve(jobs: queue.SimpleQueue[_Job | None]) -> None:
    while _do(jobs.get()):
        pass


def _do(job: _Job | None) -> bool:
    """Run one job, and return whether more may follow. No reference to it outlives this call."""
    if job is None:
        return False
    future, call = job
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)
    return True
