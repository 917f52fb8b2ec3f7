"""Opening, closing, holding and resetting one plane's loop, and taking back its masked BPMs.

The state, and the table of its transitions, belong to the C runtime. This side adds what only the
host knows (the permit, the order of operators' commands) and waits for ramps to end.
"""

import asyncio
from collections.abc import Callable

from ...dsp import Guards, LoopState, UndecidedError
from ...dsp.driver import Command
from ...errors import FofbError, UnfinishedError
from ..context import PlaneContext
from .permit import Permit


class LoopControl:
    def __init__(self, plane: PlaneContext, permit: Permit) -> None:
        """Opening and holding bypass the queue of commands."""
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
        return status.trip.describe(self._plane.machine) if status and status.trip else None

    @property
    def held(self) -> str | None:
        status = self._dsp.status
        return "the currents are held, with no feedback" if status and status.held else None

    @property
    def masked(self) -> str | None:
        """The BPMs that the DSP has set aside, and why."""
        masked = self._dsp.status.masked if self._dsp.status else {}
        name_bpms = self._plane.machine.name_bpms
        parts = [
            f"{name_bpms([bpm for bpm in masked if masked[bpm] is cause])} {cause.masked_words}"
            for cause in sorted(set(masked.values()), key=lambda cause: cause.value)
        ]
        return f"masked: {'; '.join(parts)}" if parts else None

    @property
    def unenforced(self) -> str | None:
        """The protections that the configuration asks for, and the DSP's firmware lacks."""
        if (can := self._dsp.can).guards or not (keys := Guards.of(self._plane.table).chosen):
            return None
        return f"the DSP's firmware has window layout {can.layout}, which ignores {', '.join(keys)}"

    @property
    def sending(self) -> bool:
        """Whether the DSP may have taken a command that has not yet returned."""
        return self._mailbox.locked()

    async def open(self, cause: str | None = None) -> str:
        """Works whenever the DSP answers. `cause` is for an opening that no operator asked for."""
        self.stops, self.opened_for = (self.stops[0] + 1, "Open"), cause
        try:
            await self._send("open")
        except UndecidedError:
            self.acknowledgements += cause is None  # the loop's state will show if it failed
            raise
        self.acknowledgements += cause is None
        await self._dsp.wait_while(
            lambda now: now.state is LoopState.OPENING or (now.holding and self.stops[1] == "Open")
        )
        held = self._dsp.state is LoopState.HELD
        return self.trip or ("HOLD stopped the ramp" if held else "the loop is open")

    async def hold(self) -> str:
        """Like Open, it works whenever the DSP answers."""
        self._dsp.answering()[0].check_command("hold")
        self.stops = self.stops[0] + 1, "HOLD"
        await self._send("hold")
        if self._dsp.state is LoopState.HELD:
            return "the feedback has stopped, and the currents are held"
        return self.trip or "the loop is open, so there is nothing to hold"

    async def close(self) -> str:
        stops = self.stops

        def check(error: type[FofbError] = FofbError) -> None:
            if self.trip:
                raise error(f"{self.trip}; RESET first")
            if reason := self._permit.refusal:
                raise error(reason)
            if self.stops != stops:
                raise error(f"closing was overtaken by {self.stops[1]}")

        async with self._plane.commands.slot():
            await self._dsp.wait_while(lambda now: now.state is LoopState.OPENING)
            await self._send("close", check)
            self.opened_for = None
            await self._dsp.wait_while(lambda now: now.state is LoopState.CLOSING)
            check(UnfinishedError)
        stuck = await self._dsp.wait_for_reference()
        check(UnfinishedError)
        return ", but ".join(filter(None, ["the loop is closed", stuck]))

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
        return ", but ".join(
            filter(None, [f"took back {self._plane.machine.name_bpms(bpms)}", stuck])
        )

    async def _send(self, command: Command, check: Callable[[], None] = lambda: None) -> None:
        async with self._mailbox:
            port, _ = self._dsp.online() if command == "close" else self._dsp.answering()
            check()
            await self._dsp.request(f"the command to {command}", port.command, command)
