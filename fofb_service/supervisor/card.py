"""The card as the event loop sees it: each plane's latest poll, and requests that do not block."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal, get_args

from ..arrays import Int32s
from ..config import Plane
from ..counters import wrapped
from ..dsp import Bank, Capabilities, LoopState, OfflineError, PlanePort, Status
from ..dsp.link import Link
from ..dsp.poller import Poll, Poller
from ..errors import FofbError
from ..worker import Worker
from .operation import Operation

POLL_S = 0.05
"""The time between a link's regular polls."""
WAIT_POLL_S = 0.02
"""The time between polls while a command waits for the DSP."""
STUCK_S = 5
"""A reference that has waited for the orbit this long, by the DSP's clock, is not about to move."""

RequestKind = Literal["loop", "bank", "reference", "setpoints"]
"""The kinds of request to the DSP. Each kind has a thread of its own, so a request waits only for
earlier ones of its kind."""


class PolledLink:
    """This class holds one link and the thread that polls it.

    A dead link holds up that thread alone.
    """

    def __init__(self, link: Link, planes: Sequence[Plane]) -> None:
        self.link, self._poller, self._thread = link, Poller(link, planes), Worker("link")
        self.polls = dict.fromkeys(planes, Poll())
        self._followers: list[Callable[[], None]] = []
        self._polled = asyncio.Event()

    @property
    def error(self) -> OfflineError | None:
        return self._poller.error

    @property
    def online(self) -> bool:
        """Return whether the DSP of every plane on the link answers."""
        return not any(poll.fault for poll in self.polls.values())

    def is_closed(self, plane: Plane) -> bool:
        poll = self.polls[plane]
        return bool(not poll.fault and poll.status and poll.status.state is LoopState.CLOSED)

    def add_follower(self, follower: Callable[[], None]) -> None:
        """Have `follower` called whenever `polls` has been renewed."""
        self._followers.append(follower)

    async def refresh(self) -> None:
        """Poll now."""
        self.polls = await self._thread.run(self._poller.poll)
        for follower in self._followers:
            follower()

    async def keep_polling(self) -> None:
        while True:
            await self.refresh()
            self._polled.set()
            self._polled.clear()
            await asyncio.sleep(POLL_S)

    async def next_poll(self) -> None:
        """Wait for the end of the next regular poll."""
        await self._polled.wait()

    def close(self) -> None:
        self._thread.drain()
        self.link.close()


class DspState:
    """This class holds the latest poll of one plane's DSP, and sends it requests.

    It never touches the window from the event loop.
    """

    def __init__(
        self,
        link: PolledLink,
        plane: Plane,
        ring: tuple[int, int, int],
        on_change: Callable[[], None],
    ) -> None:
        """Follow one plane of `link`.

        `ring` is the configuration's BPM count, corrector count and sample rate in whole Hz.

        `on_change` is called when the loop's state, its gains or its reference has changed.
        """
        self._link, self._plane, self._ring, self._on_change = link, plane, ring, on_change
        self.refresh, self.next_poll = link.refresh, link.next_poll
        self._threads = {kind: Worker(f"{plane} {kind}") for kind in get_args(RequestKind)}
        self._poll, self._reference_moved_at = Poll(), 0
        self._requests: dict[Operation, str] = {}
        self.last_bank: Bank | None = None
        """The last bank that was seen to run. Unlike `bank`, it is kept when the DSP restarts."""
        self._last_whole: tuple[tuple[int, ...], Bank] | None = None
        self.last_unenergised: Status | None = None
        """The latest status in which the outputs were zero, which any poll may have seen."""
        self._take_poll()
        link.add_follower(self._take_poll)

    def _take_poll(self) -> None:
        before, self._poll = self._poll.status, self._link.polls[self._plane]
        if (status := self._poll.status) is None:
            return
        if before and _regime(before) != _regime(status):
            self._on_change()
        if not before or _progress(before) != _progress(status):
            self._reference_moved_at = status.sample
        if not status.energised:
            self.last_unenergised = status
        if not self.mismatch and status.gains_id:
            self.last_bank = self._poll.bank or self.wiped_bank
        if bank := self.bank:
            self._last_whole = _contents(status), bank

    @property
    def fault(self) -> str | None:
        """Return why the DSP is offline, or None."""
        return self._poll.fault

    @property
    def mismatch(self) -> str | None:
        """Say how the DSP's ring differs from the configuration's, or return None.

        While they differ, the loop can only be opened.
        """
        port = self._poll.port
        if not port or (*port.shape, port.rate_hz) == self._ring:
            return None
        return (
            "the DSP has {} BPMs and {} correctors at {} Hz, but the configuration has {} and {} "
            "at {} Hz, so its loop can only be opened"
        ).format(*port.shape, port.rate_hz, *self._ring)

    @property
    def alarm(self) -> str | None:
        link = self._link.link
        rival = f"another IOC is also on {link.name}: stop one of the two"
        return self.fault or self.mismatch or (rival if link.contested else None)

    @property
    def status(self) -> Status | None:
        return None if self.fault else self._poll.status

    @property
    def state(self) -> LoopState | None:
        return self.status.state if self.status else None

    @property
    def can(self) -> Capabilities:
        """Return the firmware's capabilities. Raises unless the DSP answers."""
        return self.answering()[0].can

    @property
    def bank(self) -> Bank | None:
        """Return the running bank, or None if there is none or the window's copy is damaged."""
        return None if self.mismatch else self._poll.bank

    @property
    def wiped_bank(self) -> Bank | None:
        """Return the running bank as it was last read, if a wipe has since erased its copy."""
        status = self._poll.status
        if self.bank or not (status and status.wipes and self._last_whole):
            return None
        contents, bank = self._last_whole
        return bank if contents == _contents(status) else None

    @property
    def stuck_reference(self) -> str | None:
        """Return an alarm's text if the reference's ramp has long been waiting for the orbit."""
        status, port = self.status, self._poll.port
        if not (status and port and status.state is LoopState.CLOSED and status.pending_nm):
            return None
        if port.can.counts_stalls:
            waited = status.stalled_samples
        else:  # a new reference starts this count again
            waited = wrapped(status.sample - self._reference_moved_at)
        if waited <= STUCK_S * port.rate_hz:
            return None
        to_go_um = status.pending_nm / 1e3
        return f"the orbit has stopped following the reference, with {to_go_um:.1f} um to go"

    @property
    def means_ua(self) -> Int32s:
        return self._poll.means_ua

    @property
    def setpoints_ua(self) -> Int32s:
        return self._poll.setpoints_ua

    def online(self) -> tuple[PlanePort, Status]:
        """Return the port and the status of a DSP that can take any command.

        Raises unless the DSP answers, has the configuration's ring, and is in a known state. An
        undecided request leaves that state unknown until its operation has had the answer.
        """
        port, status = self.answering()
        if self.mismatch:
            raise FofbError(self.mismatch)
        for operation, what in self._requests.items():
            if operation.first_outcome.done():
                raise OfflineError(f"{what} is still undecided")
        return port, status

    def answering(self) -> tuple[PlanePort, Status]:
        """Return the port and the status. Raises OfflineError unless the DSP answers."""
        poll = self._poll
        if poll.fault or poll.port is None or poll.status is None:
            raise OfflineError(poll.fault)
        return poll.port, poll.status

    async def call(self, kind: RequestKind, call: Callable[..., object], *values: object) -> None:
        """Make a port's blocking call, behind earlier ones of its kind."""
        await self._threads[kind].run(call, *values)

    async def request(
        self,
        operation: Operation,
        what: str,
        kind: RequestKind,
        call: Callable[..., object],
        *values: object,
    ) -> None:
        """Make a port's call as an act of `operation`, and return when `status` shows its effect.

        `what` names the request for operators, as in "the command to close".
        """
        boot, self._requests[operation] = self.answering()[1].boot, what
        try:
            await operation.act(what, self.call(kind, call, *values))
            await self._await_status(operation)
        except FofbError as error:
            if operation.first_outcome.done():  # a restart takes the answer with it
                await self._await_status(operation)
                if self.answering()[1].boot != boot:
                    operation.note_effect(f"{what} may have taken effect until then")
                    raise FofbError("the DSP has restarted") from error
            raise
        finally:
            del self._requests[operation]

    async def _await_status(self, operation: Operation) -> None:
        await self.refresh()
        # A late answer comes with the link's first poll, and it takes two to see the DSP run.
        while self.fault and operation.first_outcome.done():
            await self.next_poll()

    async def wait_while(self, condition: Callable[[Status], object]) -> None:
        """Poll while `condition` holds for the status. Raises if the DSP goes offline meanwhile."""
        while condition(self.answering()[1]):
            await asyncio.sleep(WAIT_POLL_S)
            await self.refresh()

    async def wait_for_reference(self) -> str | None:
        """Wait until the closed loop's reference arrives, or is replaced, or is stuck.

        Returns `stuck_reference`.
        """
        with suppress(OfflineError):
            first = self.answering()[1]
            await self.wait_while(
                lambda now: (
                    (now.state, now.reference_crc) == (LoopState.CLOSED, first.reference_crc)
                    and now.pending_nm
                    and not self.stuck_reference
                )
            )
        return self.stuck_reference


def _regime(status: Status) -> tuple[object, ...]:
    return status.boot, status.state, status.crc, status.reference_crc


def _contents(status: Status) -> tuple[int, ...]:
    return status.boot, status.crc, status.reference_crc


def _progress(status: Status) -> tuple[object, ...]:
    return status.pending_nm, *_regime(status)
