"""The orbit that one plane's loop holds, and the writes that move it."""

import asyncio
import json
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Int32s
from ...dsp import Bank
from ...errors import FofbError
from ...worker import Worker
from ..context import PlaneContext
from ..operation import Operation, Resource
from .reference_move import WorkingPoint, check_currents, is_small_move
from .slow_feedback import SlowFeedback


class ReferenceOrbit:
    """This class holds one plane's reference orbit, and sends new ones to the DSP.

    A write bypasses the command queue and the disk, because a slow feedback may send many.

    Of the writes that are waiting, the latest goes first. The earlier ones then have nothing left
    to do, unless it was refused. So the running reference is never more than one request behind.
    """

    def __init__(self, plane: PlaneContext, slow_feedback: SlowFeedback) -> None:
        self._plane, self._slow_feedback = plane, slow_feedback
        zeros = np.zeros(plane.machine.shape[0], np.int32)
        self._nm = plane.keep(
            "reference_nm", zeros, self._parse, lambda nm: json.dumps(nm.tolist())
        )
        self.turn = Resource(plane.queue.wait_s)
        """The lock that is held while a reference is on its way to the DSP, by itself or in a
        bank."""
        self._thread = Worker("reference check")
        self._writes = self._latest_sent = 0
        self._waiting: set[int] = set()

    @property
    def nm(self) -> Int32s:
        """Return the reference of every BPM, in nm.

        Raises until the DSP, the store or a write has given it.
        """
        return self._nm.value

    def observe(self) -> None:
        """Take up the reference that the DSP runs. Call it after each poll."""
        dsp, kept = self._plane.dsp, self._nm
        if not (dsp.status and dsp.bank) or self.turn.holder:
            return
        if not (kept.known and np.array_equal(dsp.bank.reference_nm, kept.value)):
            kept.value = dsp.bank.reference_nm

    async def set(self, operation: Operation, reference_um: Floats) -> str:
        """Set the reference, and wait until the beam arrives or a later write takes over."""
        self._writes = number = self._writes + 1
        self._waiting.add(number)
        try:
            while self._latest_sent < number:
                async with operation.holding(self.turn):
                    if self._latest_sent < number == max(self._waiting):
                        self._waiting.remove(number)
                        moving = await self.send(operation, reference_um)
                        self._latest_sent = max(self._latest_sent, number)
                        break
                await asyncio.sleep(0)  # and then queue again, behind the later write
            else:
                return "a later write of the reference has taken its place"
        finally:
            self._waiting.discard(number)
        return f"the reference orbit is set{await self.await_arrival(moving)}"

    async def send(self, operation: Operation, reference_um: Floats) -> bool:
        """Give the DSP a reference. Returns whether the feedback was on, so the beam follows."""
        dsp, reference_nm = self._plane.dsp, np.rint(1e3 * reference_um).astype(np.int32)
        async with operation.holding(self.turn):
            (port, status), bank = dsp.online(), dsp.bank
            if bank is None and status.gains_id:
                raise FofbError("the running gains cannot be read back: LOAD first")
            if bank and status.energised:
                await self._check_move(bank, reference_nm)
            what = "the new reference"
            if bank and port.can.reference_requests:
                await dsp.request(operation, what, "reference", port.set_reference, reference_nm)
            elif bank:
                bank = replace(bank, reference_nm=reference_nm)
                await dsp.request(operation, what, "bank", port.load, bank)
            self._nm.value = reference_nm
        return status.state.feedback

    async def await_arrival(self, moving: bool) -> str:
        """Wait for the orbit to reach the reference, and return any words to add to the outcome.

        Raises if the beam falls short.
        """
        dsp = self._plane.dsp
        if stuck := await dsp.wait_for_reference():
            raise FofbError(f"{stuck}; it stays set, so write one that can be reached")
        if not moving:
            return ""
        after = dsp.answering()[1]
        if after.trip:
            raise FofbError("the reference is set, but the loop has tripped: see ALARM:TRIP")
        return "" if after.state.feedback else ", but the feedback has been stopped"

    async def _check_move(self, bank: Bank, new_nm: Int32s) -> None:
        plane, moves_um = self._plane, np.abs(new_nm.astype(float) - bank.reference_nm) / 1e3
        if (most_um := plane.table.reference_limit_um) and moves_um.max() > most_um:
            raise FofbError(
                f"that moves the reference of {plane.machine.name_bpms([int(moves_um.argmax())])} "
                f"by {moves_um.max():.1f} um, and reference_limit_um is {most_um:g}"
            )
        if not is_small_move(bank, new_nm):
            start = await self._working_point(bank)
            await self._thread.run(check_currents, bank, new_nm, start, plane.view.machine)

    async def _working_point(self, bank: Bank) -> WorkingPoint:
        """Return an orbit and the currents that give it.

        During a ramp or a hold, the present currents need not be those of the reference.
        """
        dsp, view = self._plane.dsp, self._plane.view
        setpoints_ua, status = self._slow_feedback.setpoints_ua, dsp.online()[1]
        orbit_nm, outputs_ua = bank.reference_nm.astype(float), dsp.means_ua.astype(float)
        if status.state.feedback and not status.pending_nm:
            return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)
        try:  # an orbit and the currents that gave it serve, even if both have moved since
            spectra = view.spectra if view.fresh else await view.await_current()
        except FofbError as error:
            if status.pending_nm:
                raise FofbError(f"the last reference is still on its way, and {error}") from error
            return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)  # resuming has its own check
        believed = np.setdiff1d(spectra.bpms.devices, list(status.masked))
        orbit_nm[believed] = 1e3 * spectra.orbit[believed]
        outputs_ua[spectra.correctors.devices] = spectra.correctors.mean
        return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)

    def _parse(self, text: str) -> Int32s:
        """Parse the stored reference. Raises ValueError for a ring of another size."""
        return np.array(json.loads(text), np.int32).reshape(self._plane.machine.shape[0])
