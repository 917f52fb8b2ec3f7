"""Opening, closing and resetting one plane's loop.

The state, and the table of its transitions, belong to the C runtime. This side adds what only the
host knows (the permit, the order of operators' commands) and waits for ramps to end.
"""

import asyncio
from collections.abc import Callable

from ..dsp import LoopState, Trip
from ..dsp.driver import Command
from ..errors import FofbError
from ..matrices import Ring
from .link import Link

POLL_S = 0.02


def describe_trip(trip: Trip, ring: Ring) -> str:
    if trip.is_bpm:
        what = f"{ring.name_bpms([trip.device])} was {trip.value / 1e3:+.1f} um from its reference"
    else:
        what = f"{ring.name_correctors([trip.device])} reached {trip.value / 1e6:+.3f} A"
    return f"tripped: {what}, at or past its limit (sample {trip.sample})"


class LoopControl:
    def __init__(
        self, link: Link, turn: asyncio.Lock, ring: Ring, no_permit: Callable[[], str | None]
    ) -> None:
        """Commands take their `turn` in order. Opening alone does not wait for it."""
        self._link, self._turn, self._ring, self._no_permit = link, turn, ring, no_permit
        self._mailbox = asyncio.Lock()
        self._opens = 0

    @property
    def trip(self) -> str | None:
        status = self._link.status
        return describe_trip(status.trip, self._ring) if status and status.trip else None

    async def open(self) -> str:
        self._opens += 1
        await self._send("open")
        await self.wait_while(LoopState.OPENING)
        return self.trip or "the loop is open"

    async def close(self) -> str:
        opens = self._opens

        def check() -> None:
            if self.trip:
                raise FofbError(f"{self.trip}; RESET first")
            if reason := self._no_permit():
                raise FofbError(reason)
            if self._opens != opens:
                raise FofbError("closing was overtaken by Open")

        async with self._turn:
            await self.wait_while(LoopState.OPENING)
            await self._send("close", check)
            await self.wait_while(LoopState.CLOSING)
            check()
        return "the loop is closed"

    async def reset(self) -> str:
        async with self._turn:
            trip = self.trip
            await self._send("reset")
        return "the trip is cleared, and the loop is open" if trip else "there was no trip"

    async def wait_while(self, state: LoopState) -> None:
        while self._link.online()[1].state is state:
            await asyncio.sleep(POLL_S)

    async def _send(self, command: Command, check: Callable[[], None] = lambda: None) -> None:
        async with self._mailbox:
            port, _ = self._link.online()
            check()
            await asyncio.to_thread(port.command, command)
        self._link.refresh()
