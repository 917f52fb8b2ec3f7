"""Opening, closing, holding and resetting one plane's loop, and taking back its masked BPMs.

The state, and the table of its transitions, belong to the C runtime. This side adds what only the
host knows (the permit, the order of operators' commands) and waits for ramps to end.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ...dsp import Guards, LoopState, Status
from ...dsp.driver import Command
from ...errors import FofbError
from ..context import PlaneContext
from ..operation import Operation
from .correction import Excess
from .correction_guard import CorrectionGuard
from .reference import ReferenceOrbit
from .trip_log import TripLog
from .unasked_opening import UnaskedOpening


class LoopControl:
    """This class runs the commands that change the loop's state.

    Open and HOLD take no lock, so they wait for no other command, no file and no store.
    """

    def __init__(
        self,
        plane: PlaneContext,
        reference: ReferenceOrbit,
        unasked_opening: UnaskedOpening,
        correction: CorrectionGuard,
        trip_log: TripLog,
    ) -> None:
        self._trip_log = trip_log
        self._plane, self._dsp, self._correction = plane, plane.dsp, correction
        self._reference, self._unasked_opening = reference, unasked_opening
        self._ended_by_stops: dict[Operation, str] = {}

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
        """Return the BPMs that the DSP has set aside, and why."""
        masked = self._dsp.status.masked if self._dsp.status else {}
        name_bpms = self._plane.machine.name_bpms
        parts = [
            f"{name_bpms([bpm for bpm in masked if masked[bpm] is cause])} {cause.masked_words}"
            for cause in sorted(set(masked.values()), key=lambda cause: cause.value)
        ]
        return f"masked: {'; '.join(parts)}" if parts else None

    @property
    def unenforced(self) -> str | None:
        """Return the protections that the configuration asks for, and the DSP's firmware lacks."""
        can = self._dsp.can
        keys = [] if can.guards else Guards.of(self._plane.table).chosen
        keys += ["correction_limit_um"] * self._correction.lacks_means
        if not keys:
            return None
        return f"the DSP's firmware has window layout {can.layout}, which ignores {', '.join(keys)}"

    @contextmanager
    def ended_by_stops(self, operation: Operation, words: str) -> Iterator[None]:
        """Let Open or HOLD cancel `operation` during the block.

        The reason that it is given is `words`, followed by the command's name.
        """
        self._ended_by_stops[operation] = words
        try:
            yield
        finally:
            del self._ended_by_stops[operation]

    async def open(self, operation: Operation, cause: str | None = None) -> str:
        """Open the loop, which works whenever the DSP answers.

        `cause` gives the reason for an opening that no operator asked for.
        """
        await self._begin_opening(operation, cause)
        return await self._await_opening()

    async def open_for_permit(self, refusal: str, operation: Operation) -> str:
        """Open the loop, as there is no permit. A trip that stands remains the last stop."""
        await self._begin_opening(operation, refusal)
        if not (self.trip or self._correction.latched):
            self._trip_log.note("PERMIT", f"the IOC opened the loop, as there was {refusal}")
        return f"{await self._await_opening()} ({refusal})"

    async def hold(self, operation: Operation) -> str:
        """Stop the feedback and hold the currents.

        Like Open, this works whenever the DSP answers.
        """
        self._dsp.answering()[0].check_command("hold")
        self._begin_stop(operation, "HOLD")
        await self._send(operation, "hold")
        if self._dsp.answering()[1].state is LoopState.HELD:
            return "the feedback has stopped, and the currents are held"
        return self.trip or "the loop is open, so there is nothing to hold"

    async def stop_for(self, excess: Excess, operation: Operation) -> str:
        """Trip the loop for `correction_limit_um`. Older firmware is held, or opened, instead."""
        port = self._dsp.answering()[0]
        if port.can.host_trips:
            self._begin_stop(operation, "correction_limit_um")
            arguments = port.trip, excess.bpm, 1e3 * excess.um
            await self._dsp.request(operation, "the trip", "loop", *arguments)
            return self.trip or "the feedback had already stopped"
        trip = self._correction.trip_for(excess)
        self._trip_log.note_trip(trip)
        self._correction.latch(words := trip.describe(self._plane.machine))
        if port.can.guards and self._plane.table.on_trip == "hold":
            return f"{words}; {await self.hold(operation)}"
        return f"{words}; {await self.open(operation, words)}"

    async def close(self, operation: Operation) -> str:
        with self.ended_by_stops(operation, "closing was overtaken by"):
            async with operation.holding(self._plane.queue):
                await self._dsp.wait_while(lambda now: now.state is LoopState.OPENING)
                async with operation.holding(self._reference.turn):  # behind an earlier REF
                    self._dsp.online()
                    self._check_may_run(operation)
                    await self._send(operation, "close")
                await self._dsp.wait_while(lambda now: now.state is LoopState.CLOSING)
                self._check_may_run(operation)
            stuck = await self._dsp.wait_for_reference()
            self._check_may_run(operation)
        if self._dsp.answering()[1].state is not LoopState.CLOSED:
            raise FofbError("the loop is open again: see ALARM:LOOP")
        return ", but ".join(filter(None, ["the loop is closed", stuck]))

    async def reset(self, operation: Operation) -> str:
        """Clear the trip that stood when the command was written, and no later one."""
        shown = self.trip or self._correction.latched
        async with operation.holding(self._plane.queue):
            status = await self._announced_status()
            if (trip := self.trip or self._correction.latched) and trip != shown:
                raise FofbError(f"it was written before this trip was known: {trip}")
            if status.state.feedback and not trip:  # sending it could only clear a later one
                return "there was no trip"
            with self._unasked_opening.explained():
                await self._send(operation, "reset")
            self._correction.latch("")
        if not trip:
            return "there was no trip"
        held = self._dsp.answering()[1].state is LoopState.HELD
        if self.trip:
            return f"the trip was cleared, but the loop has again {self.trip}"
        return f"the trip is cleared, and the {'currents are held' if held else 'loop is open'}"

    async def unmask(self, operation: Operation) -> str:
        """Take back the BPMs that were masked when the command was written.

        That draws the beam on to their readings. The DSP takes back all or none, so a later mask,
        which no operator has accepted, refuses the command.
        """
        (port, shown), name_bpms = self._dsp.online(), self._plane.machine.name_bpms
        port.check_command("unmask")
        async with operation.holding(self._plane.queue):
            bpms = list((await self._announced_status()).masked)
            if later := [bpm for bpm in bpms if bpm not in shown.masked]:
                raise FofbError(f"it was written before the mask of {name_bpms(later)} was known")
            if not bpms:
                return "no BPM was masked"
            self._dsp.online()
            await self._send(operation, "unmask")
        stuck = await self._dsp.wait_for_reference()
        return ", but ".join(filter(None, [f"took back {name_bpms(bpms)}", stuck]))

    async def _announced_status(self) -> Status:
        """Return a fresh status that the alarms and the record of trips are given too.

        A command that clears a trip or a mask waits for this, so that none goes unreported.
        """
        self._dsp.answering()
        await self._dsp.next_poll()
        return self._dsp.answering()[1]

    async def _begin_opening(self, operation: Operation, cause: str | None) -> None:
        self._begin_stop(operation, "Open")
        with self._unasked_opening.explained(cause):
            await self._send(operation, "open")

    async def _await_opening(self) -> str:
        await self._dsp.wait_while(
            lambda now: now.state is LoopState.OPENING or (now.holding and not now.held)
        )
        held = self._dsp.state is LoopState.HELD
        return self.trip or ("HOLD stopped the ramp" if held else "the loop is open")

    def _begin_stop(self, operation: Operation, name: str) -> None:
        operation.stops_loop = True
        for other, words in self._ended_by_stops.items():
            other.cancel(f"{words} {name}")

    def _check_may_run(self, operation: Operation) -> None:
        if self.trip:
            raise FofbError(f"{self.trip}; RESET first")
        if reason := self._correction.refusal or self._plane.shared.permit.refusal:
            raise FofbError(reason)
        operation.check()

    async def _send(self, operation: Operation, command: Command) -> None:
        """Send a command to the loop.

        The request is queued on its thread before anything else can run, so commands keep their
        order.
        """
        port, what = self._dsp.answering()[0], f"the command to {command}"
        await self._dsp.request(operation, what, "loop", port.command, command)
