"""Opening, closing and resetting one plane's loop.

The state, and the table of its transitions, belong to the C runtime. This side adds what only the
host knows (the permit, the order of operators' commands) and waits for ramps to end.
"""

import asyncio
from collections.abc import Callable

from ..dsp import LoopState, Trip, TripCause
from ..dsp.driver import Command
from ..errors import FofbError
from ..machine import Machine
from .permit import Permit
from .plane_context import PlaneContext


def describe_trip(trip: Trip, machine: Machine) -> str:
    device = (machine.name_bpms if trip.is_bpm else machine.name_correctors)([trip.device])
    um, amps = f"{trip.value / 1e3:+.1f} um", f"{trip.value / 1e6:+.3f} A"
    what = {
        TripCause.BPM: f"{device} was {um} from its reference, at or past its limit",
        TripCause.CORRECTOR: f"{device} reached {amps}, at or past its limit",
        TripCause.FROZEN: f"{device} froze, {um} from its reference",
        TripCause.JUMP: f"{device} jumped by {um}, without the beam",
        TripCause.TOO_MANY: f"{device} made {trip.value} bad BPMs, too many to mask",
        TripCause.OSCILLATION: f"{device} oscillated, to {um} from its reference",
        TripCause.SATURATION: f"{device} stayed saturated, at {amps}",
    }[trip.cause]
    return f"tripped: {what} (sample {trip.sample})"


class LoopControl:
    def __init__(self, plane: PlaneContext, permit: Permit) -> None:
        """Opening alone passes the queue of commands."""
        self._plane, self._dsp, self._permit = plane, plane.dsp, permit
        self._mailbox = asyncio.Lock()
        self._opens = 0
        self.opened_for: str | None = None
        """Why the service itself last opened the loop, until it is closed again."""
        self.acknowledgements = 0
        """How many of operators' Opens and RESETs the DSP has taken."""

    @property
    def trip(self) -> str | None:
        status = self._dsp.status
        return describe_trip(status.trip, self._plane.machine) if status and status.trip else None

    @property
    def sending(self) -> bool:
        """Whether the DSP may have taken a command that has not yet returned."""
        return self._mailbox.locked()

    async def open(self, cause: str | None = None) -> str:
        """Works whenever the DSP answers. `cause` is for an opening that no operator asked for."""
        self._opens, self.opened_for = self._opens + 1, cause
        await self._send("open")
        self.acknowledgements += cause is None
        await self._dsp.wait_while(LoopState.OPENING)
        return self.trip or "the loop is open"

    async def close(self) -> str:
        opens = self._opens

        def check() -> None:
            if self.trip:
                raise FofbError(f"{self.trip}; RESET first")
            if reason := self._permit.refusal:
                raise FofbError(reason)
            if self._opens != opens:
                raise FofbError("closing was overtaken by Open")

        async with self._plane.commands.slot():
            await self._dsp.wait_while(LoopState.OPENING)
            await self._send("close", check)
            self.opened_for = None
            await self._dsp.wait_while(LoopState.CLOSING)
            check()
        return "the loop is closed"

    async def reset(self) -> str:
        async with self._plane.commands.slot():
            trip = self.trip
            await self._send("reset")
            self.acknowledgements += self._dsp.state is LoopState.OPEN
        return "the trip is cleared, and the loop is open" if trip else "there was no trip"

    async def _send(self, command: Command, check: Callable[[], None] = lambda: None) -> None:
        async with self._mailbox:
            port, _ = self._dsp.online() if command == "close" else self._dsp.answering()
            check()
            await asyncio.to_thread(port.command, command)
        self._dsp.refresh()
