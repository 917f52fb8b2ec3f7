"""The card as the event loop sees it: each plane's latest poll, and calls that do not block."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from ..arrays import Int32s
from ..config import Plane
from ..counters import wrapped
from ..dsp import Bank, Capabilities, LoopState, OfflineError, PlanePort, Status, UndecidedError
from ..dsp.link import Link
from ..dsp.poller import Poll, Poller
from ..errors import FofbError

WAIT_POLL_S = 0.02
"""Between polls while a command waits for the DSP."""
STUCK_S = 5
"""Of the DSP's time. By then a reference that waits for the orbit is not about to move."""


class PolledLink:
    """One link, and the thread that polls it. A dead link holds up that thread alone."""

    def __init__(self, link: Link, planes: Sequence[Plane]) -> None:
        self.link, self._poller = link, Poller(link, planes)
        self._thread = ThreadPoolExecutor(1, "link")
        self.planes = {plane: DspState(self) for plane in planes}

    @property
    def error(self) -> OfflineError | None:
        return self._poller.error

    async def refresh(self) -> None:
        """Poll, and give each plane what was found."""
        polls = await asyncio.wrap_future(self._thread.submit(self._poller.poll))
        for name, poll in polls.items():
            self.planes[name].take(poll)

    def close(self) -> None:
        self._thread.shutdown()
        self.link.close()


class DspState:
    """One plane's DSP. Nothing here touches the window on the event loop."""

    def __init__(self, link: PolledLink) -> None:
        self._link, self._poll = link, Poll()
        self.refresh = link.refresh
        self._expected: tuple[int, int, int] | None = None
        self._on_change: Callable[[], None] = lambda: None
        self._in_doubt: deque[tuple[str, Future[bool]]] = deque()
        self._reference_moved_at = 0
        self.last_bank: Bank | None = None
        """`bank`, but kept when the DSP restarts."""

    def expect(self, shape: tuple[int, int], rate_hz: float, on_change: Callable[[], None]) -> None:
        """`on_change` is called when the loop's state, or the bank that runs, has changed."""
        self._expected, self._on_change = (*shape, round(rate_hz)), on_change

    def take(self, poll: Poll) -> None:
        before, self._poll = self._poll.status, poll
        if before and poll.status and _regime(before) != _regime(poll.status):
            self._on_change()
        if poll.status and (not before or _progress(before) != _progress(poll.status)):
            self._reference_moved_at = poll.status.sample
        if self._expected and not self.mismatch and poll.status and poll.status.gains_id:
            self.last_bank = poll.bank

    @property
    def fault(self) -> str | None:
        """Why the DSP is offline, or None."""
        return self._poll.fault

    @property
    def shape(self) -> tuple[int, int] | None:
        """Of the ring in the window's header, even if the DSP is not running."""
        return self._poll.port.shape if self._poll.port else None

    @property
    def mismatch(self) -> str | None:
        """How the DSP's ring differs from the configuration's. Then it can only be opened."""
        port = self._poll.port
        if not port or not self._expected or (*port.shape, port.rate_hz) == self._expected:
            return None
        return (
            "the DSP has {} BPMs and {} correctors at {} Hz, but the configuration has {} and {} "
            "at {} Hz, so its loop can only be opened"
        ).format(*port.shape, port.rate_hz, *self._expected)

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
        """What the firmware can do. Raises unless the DSP answers."""
        return self.answering()[0].can

    @property
    def bank(self) -> Bank | None:
        """What runs, if there are gains and the window's copy of them is whole."""
        return None if self.mismatch else self._poll.bank

    @property
    def stuck_reference(self) -> str | None:
        """Words for a reference whose ramp has long been waiting for the orbit."""
        status, port = self.status, self._poll.port
        if not (status and port and status.state is LoopState.CLOSED and status.pending_nm):
            return None
        if wrapped(status.sample - self._reference_moved_at) <= STUCK_S * port.rate_hz:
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
        """Raises unless the DSP answers, and has the configuration's ring."""
        port, status = self.answering()
        if self.mismatch:
            raise FofbError(self.mismatch)
        return port, status

    def answering(self) -> tuple[PlanePort, Status]:
        poll = self._poll
        if poll.fault or poll.port is None or poll.status is None:
            raise OfflineError(poll.fault)
        return poll.port, poll.status

    async def request(self, what: str, call: Callable[..., object], *arguments: object) -> None:
        """Make a port's call, and see its effect. `what` names it, should it be left in doubt."""
        try:
            await asyncio.to_thread(call, *arguments)
        except UndecidedError as error:
            self.await_verdict(what, error)
            raise
        await self.refresh()

    def await_verdict(self, what: str, error: UndecidedError) -> None:
        """Any thread may call this."""
        self._in_doubt.append((what, error.took_effect))

    def verdicts(self) -> list[tuple[str, bool]]:
        """The requests that have been settled since the last call, and whether each took effect."""
        settled = [entry for entry in list(self._in_doubt) if entry[1].done()]
        for entry in settled:
            self._in_doubt.remove(entry)
        return [(what, took_effect.result()) for what, took_effect in settled]

    async def load(self, bank: Bank, what: str) -> None:
        """Returns when the bank runs."""
        await self.request(what, self.online()[0].load, bank)

    async def wait_while(self, condition: Callable[[Status], object]) -> None:
        while condition(self.answering()[1]):
            await asyncio.sleep(WAIT_POLL_S)
            await self.refresh()

    async def wait_for_reference(self) -> str | None:
        """Wait while the closed loop's reference moves. Returns `stuck_reference`."""
        first = self.status
        with suppress(OfflineError):
            await self.wait_while(
                lambda now: (
                    first
                    and (now.state, now.crc) == (LoopState.CLOSED, first.crc)  # no later load
                    and now.pending_nm
                    and not self.stuck_reference
                )
            )
        return self.stuck_reference


def _regime(status: Status) -> tuple[object, ...]:
    return status.boot, status.state, status.crc


def _progress(status: Status) -> tuple[object, ...]:
    return status.pending_nm, *_regime(status)
