"""Follows one command from its arrival to its verdict, through its waits and any cancelling.

The verdict follows from two facts alone, and never from the kind of error that ended the work:

    the work returned                               done
    it raised, and the DSP had not acted            refused: nothing has changed, or ever will
    it raised after the DSP had acted               failed
    the DSP may have acted, and cannot yet say      undecided

An undecided operation gives that outcome at once, lets go of all that it holds, and waits. When the
DSP's answer comes its work goes on from where it was, so the same code does its bookkeeping.
"""

import asyncio
import enum
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from ..config import Plane
from ..dsp import UndecidedError
from ..errors import FofbError, OverdueError

log = logging.getLogger(__name__)


class Verdict(enum.StrEnum):
    DONE = "done"
    REFUSED = "refused"
    FAILED = "failed"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    words: str
    """The text that says what was done, or why not. It is empty for a routine success, which goes
    unreported."""

    @property
    def ok(self) -> bool:
        return self.verdict is Verdict.DONE


@dataclass(frozen=True)
class Client:
    """A client is whoever asked for an operation. The service's own parts have only a `user`.

    The user and host are the client's own claims. Only the address is seen for ourselves.
    """

    user: str = ""
    host: str = ""
    address: str = ""

    def __str__(self) -> str:
        return f"{self.user}@{self.address}" if self.address else self.user


class Resource:
    """A resource is a lock that one operation holds at a time, such as a plane's command queue.

    Others wait their turn, for at most `wait_s` if that is given. With `taken` they do not wait,
    and are refused in those words.
    """

    def __init__(self, wait_s: float | None = None, taken: str = "") -> None:
        self.wait_s, self.taken = wait_s, taken
        self.holder: Operation | None = None
        self.lock = asyncio.Lock()
        self.overruns = 0
        """The number of holders that have been given up at a deadline."""


class Operation:
    """An operation is one run of a command.

    `name` is the command's PV, without its prefix or plane.

    A `patient` operation has no client that could give up, so it waits its turn for any time.
    """

    def __init__(
        self, name: str, client: Client, plane: Plane | None = None, patient: bool = False
    ) -> None:
        self.name, self.client, self.plane, self.patient = name, client, plane, patient
        self.began = time.time()
        self.first_outcome: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        """The outcome that the client is told. It is also the last outcome, unless it is
        undecided."""
        self.cancelled: str | None = None
        """The reason that the operation was cancelled, or None. Any thread may read it."""
        self.stops_loop = False
        """Whether the operation stops the feedback. If so, not even its report waits for the
        disk."""
        self.remark = ""
        """Text that follows the outcome in the log and the audit trail."""
        self._effect = self._answer = ""
        self._held: list[Resource] = []
        self._waiting: asyncio.Timeout | None = None

    @property
    def full_name(self) -> str:
        return f"{self.plane.upper()}:{self.name}" if self.plane else self.name

    async def perform(self, work: "Work") -> Outcome:
        """Do the work, and return the last outcome. No error of the work's is raised."""
        try:
            outcome = Outcome(Verdict.DONE, await work(self))
        except FofbError as error:
            outcome = self._cut_short(str(error))
        except Exception as error:
            log.exception("%s met an internal error", self.full_name)
            outcome = self._cut_short(f"internal error: {error!r}")
        if self._answer:
            outcome = Outcome(outcome.verdict, f"{self._answer}: {outcome.words}")
        self._tell_client(outcome)
        return outcome

    def cancel(self, reason: str) -> None:
        """Stop the operation at its next `check`, or at once if it is waiting for a resource."""
        self.cancelled = self.cancelled or reason
        if self._waiting and not self._waiting.expired():
            self._waiting.reschedule(0)

    def check(self) -> None:
        """Raise FofbError if the operation has been cancelled."""
        if self.cancelled:
            raise FofbError(self.cancelled)

    @asynccontextmanager
    async def holding(self, resource: Resource) -> AsyncIterator[None]:
        """Hold the resource during the block.

        An operation that already holds it does not wait again.
        """
        if resource.holder is self:
            yield
            return
        overruns = resource.overruns
        await self._take(resource)
        try:
            self.check()
            if resource.overruns != overruns and not self.patient:
                raise FofbError("it is dropped, as the work ahead of it was stuck")
            yield
        except OverdueError:
            resource.overruns += 1
            raise
        finally:
            self._release(resource)

    async def act(self, what: str, request: Awaitable[object]) -> None:
        """Await a request to the DSP, and return once it is known to have taken effect.

        `what` names the request, as in "the command to close".
        """
        try:
            await request
        except UndecidedError as error:
            await self.await_answer(what, error)
        self.note_effect(f"{what} had taken effect")

    def note_effect(self, words: str) -> None:
        """Record what has changed, so that a later error counts as a failure and not a refusal.

        Any thread may call this.
        """
        self._effect = words

    async def await_answer(self, what: str, doubt: UndecidedError) -> None:
        """Report the operation as undecided, and wait for the DSP to settle a request.

        Raises if the request did not take effect.
        """
        self.declare_undecided(str(doubt))
        if not await asyncio.shield(asyncio.wrap_future(doubt.took_effect)):
            raise FofbError(f"{what}, which was undecided, did not take effect, and never will")
        self._answer = f"{what}, which was undecided, took effect"

    def declare_undecided(self, words: str) -> None:
        """Tell the client that the outcome is undecided, and release every resource."""
        self.patient = True
        self._tell_client(Outcome(Verdict.UNDECIDED, words))
        for resource in list(self._held):
            self._release(resource)

    def _cut_short(self, reason: str) -> Outcome:
        if self._effect:
            return Outcome(Verdict.FAILED, f"{reason} ({self._effect})")
        return Outcome(Verdict.REFUSED, reason)

    def _tell_client(self, outcome: Outcome) -> None:
        if not self.first_outcome.done():
            self.first_outcome.set_result(outcome)

    async def _take(self, resource: Resource) -> None:
        self.check()
        if resource.holder and resource.taken:
            raise FofbError(resource.taken)
        try:
            async with asyncio.timeout(None if self.patient else resource.wait_s) as self._waiting:
                await resource.lock.acquire()
        except TimeoutError:
            self.check()
            raise FofbError(
                f"it is dropped, after {resource.wait_s:g} s behind earlier work (commands.wait_s)"
            ) from None
        finally:
            self._waiting = None
        resource.holder = self
        self._held.append(resource)

    def _release(self, resource: Resource) -> None:
        if resource.holder is self:
            self._held.remove(resource)
            resource.holder = None
            resource.lock.release()


Work = Callable[[Operation], Awaitable[str]]
"""The work of an operation, which returns its outcome in words or raises FofbError with the
reason."""
