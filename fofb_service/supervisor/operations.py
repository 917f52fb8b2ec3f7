"""The operations under way, and the one place where their outcomes are announced and audited."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

from ..config import Plane
from ..store import AsyncStore, AuditEntry
from .annunciator import Annunciator
from .operation import Operation, Outcome, Verdict, Work

T = TypeVar("T")


class Operations:
    """This class runs each operation in a task of its own.

    So a client that goes away does not leave an operation half done.
    """

    def __init__(self, annunciator: Annunciator, store: AsyncStore | None = None) -> None:
        """Start with no operations.

        An IOC that only monitors has no `store`, and so no audit trail.
        """
        self._annunciator, self._store = annunciator, store
        self._busy_from: dict[Operation, float] = {}
        self._tasks: set[asyncio.Task[Any]] = set()

    def busy(self, plane: Plane) -> str:
        """Return the name of the plane's oldest operation whose client still waits, or nothing."""
        now = time.monotonic()
        for operation, since in self._busy_from.items():
            if operation.plane == plane and since <= now and not operation.first_outcome.done():
                return operation.name
        return ""

    def start(
        self, operation: Operation, work: Work, busy_after_s: float = 0.0
    ) -> asyncio.Task[Outcome]:
        """Start an operation whose caller reports on it. The task gives its last outcome."""
        self._busy_from[operation] = time.monotonic() + busy_after_s
        task = self._spawn(operation.perform(work))
        task.add_done_callback(lambda _: self._busy_from.pop(operation))
        return task

    async def perform(
        self, operation: Operation, work: Work, value: str = "1", busy_after_s: float = math.inf
    ) -> Outcome:
        """Run an operation, report its first outcome and return that. `value` is what was written.

        An undecided one is reported again, with its last outcome, when the DSP has answered.
        """
        last = self.start(operation, work, busy_after_s)

        async def report_last() -> None:
            await self._report(operation, await last, value, time.time())

        async def report_first() -> Outcome:
            outcome = await operation.first_outcome
            await self._report(operation, outcome, value, operation.began)
            if outcome.verdict is Verdict.UNDECIDED:
                self._spawn(report_last())
            return outcome

        return await asyncio.shield(self._spawn(report_first()))

    async def aclose(self) -> None:
        """Abandon whatever is under way, as the service is stopping."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _report(self, operation: Operation, outcome: Outcome, value: str, at: float) -> None:
        if not outcome.words:
            return
        name, client, remark = operation.full_name, operation.client, operation.remark
        if self._store:
            who = client.user, client.host, client.address
            self._store.audit(AuditEntry(at, *who, name, value, outcome.ok, outcome.words + remark))
            if not operation.stops_loop:
                await self._store.settle()
        lead = name if outcome.ok else f"{name} {outcome.verdict}"
        self._annunciator.say(f"{lead}: {outcome.words}", not outcome.ok, f"{remark} [{client}]")
