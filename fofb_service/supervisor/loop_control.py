"""Opening, closing, holding and resetting one plane's loop, and taking back its masked BPMs.

The state, and the table of its transitions, belong to the C runtime. This side adds what only the
host knows (the permit, the order of operators' commands) and waits for ramps to end.
"""

import asyncio
from collections.abc import Callable

from ..dsp import Guards, LoopState, Trip, TripCause
from ..dsp.driver import Command
from ..errors import FofbError
from ..machine import Machine
from .dsp_poller import POLL_S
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
        """Opening and holding pass the queue of commands."""
        self._plane, self._dsp, self._permit = plane, plane.dsp, permit
        self._mailbox = asyncio.Lock()
        self.stops: tuple[int, str] = 0, ""
        """How many Opens and HOLDs have been asked for, and which was the last."""
        self.opened_for: str | None = None
        """Why the service itself last opened the loop, until it is closed again."""
        self.acknowledgements = 0
        """How many of operators' Opens and RESETs the DSP has taken."""

    @property
    def trip(self) -> str | None:
        status = self._dsp.status
        return describe_trip(status.trip, self._plane.machine) if status and status.trip else None

    @property
    def masked(self) -> str | None:
        """The BPMs that the DSP has set aside, and why."""
        masked = self._dsp.status.masked if self._dsp.status else {}
        parts = [
            f"{self._plane.machine.name_bpms(bpms)} {did}"
            for cause, did in [(TripCause.FROZEN, "froze"), (TripCause.JUMP, "jumped")]
            if (bpms := [bpm for bpm in masked if masked[bpm] is cause])
        ]
        return f"masked: {'; '.join(parts)}" if parts else None

    @property
    def unenforced(self) -> str | None:
        """The protections that the configuration asks for, and the DSP's firmware lacks."""
        keys = Guards.of(self._plane.table).chosen
        if self._dsp.layout != 1 or not keys:
            return None
        return f"the DSP's firmware has window layout 1, which ignores {', '.join(keys)}"

    @property
    def sending(self) -> bool:
        """Whether the DSP may have taken a command that has not yet returned."""
        return self._mailbox.locked()

    async def open(self, cause: str | None = None) -> str:
        """Works whenever the DSP answers. `cause` is for an opening that no operator asked for."""
        self.stops, self.opened_for = (self.stops[0] + 1, "Open"), cause
        await self._send("open")
        self.acknowledgements += cause is None
        await self._dsp.wait_while(LoopState.OPENING)
        while self._dsp.answering()[1].holding and self.stops[1] == "Open":
            await asyncio.sleep(POLL_S)
        held = self._dsp.state is LoopState.HELD
        return self.trip or ("HOLD stopped the ramp" if held else "the loop is open")

    async def hold(self) -> str:
        """Like Open, it works whenever the DSP answers."""
        self._dsp.answering()[0].require_layout_2("hold the currents")
        self.stops = self.stops[0] + 1, "HOLD"
        await self._send("hold")
        if self._dsp.state is LoopState.HELD:
            return "the feedback has stopped, and the currents are held"
        return self.trip or "the loop is open, so there is nothing to hold"

    async def close(self) -> str:
        stops = self.stops

        def check() -> None:
            if self.trip:
                raise FofbError(f"{self.trip}; RESET first")
            if reason := self._permit.refusal:
                raise FofbError(reason)
            if self.stops != stops:
                raise FofbError(f"closing was overtaken by {self.stops[1]}")

        async with self._plane.commands.slot():
            await self._dsp.wait_while(LoopState.OPENING)
            await self._send("close", check)
            self.opened_for = None
            await self._dsp.wait_while(LoopState.CLOSING)
            check()
        stuck = await self._dsp.wait_for_reference()
        check()
        return f"the loop is closed{stuck}"

    async def reset(self) -> str:
        async with self._plane.commands.slot():
            trip = self.trip
            await self._send("reset")
            self.acknowledgements += self._dsp.state is LoopState.OPEN
        if not trip:
            return "there was no trip"
        if self.trip:
            return f"the trip was cleared, but the loop has again {self.trip}"
        held = self._dsp.state is LoopState.HELD
        return f"the trip is cleared, and the {'currents are held' if held else 'loop is open'}"

    async def unmask(self) -> str:
        async with self._plane.commands.slot():
            bpms = list(self._dsp.online()[1].masked)
            await self._send("unmask")
        if not bpms:
            return "no BPM was masked"
        stuck = await self._dsp.wait_for_reference()
        return f"took back {self._plane.machine.name_bpms(bpms)}{stuck}"

    async def _send(self, command: Command, check: Callable[[], None] = lambda: None) -> None:
        async with self._mailbox:
            port, _ = self._dsp.online() if command == "close" else self._dsp.answering()
            check()
            await asyncio.to_thread(port.command, command)
        self._dsp.refresh()
