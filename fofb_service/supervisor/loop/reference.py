"""The orbit that one plane's loop holds."""

import asyncio
import json
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Indices, Int32s
from ...dsp import Bank
from ...errors import FofbError, UnfinishedError
from ...monitor import PlaneView
from ...monitor.snapshot import Channels
from ...store import Kept
from ..context import PlaneContext
from ..gains.settings import TypedSettings
from .permit import Permit
from .reference_move import WorkingPoint, check_currents, is_small_move
from .slow_feedback import SlowFeedback

UNDO_DEPTH = 20


class ReferenceOrbit:
    def __init__(
        self,
        plane: PlaneContext,
        settings: TypedSettings,
        slow_feedback: SlowFeedback,
        view: PlaneView,
        permit: Permit,
    ) -> None:
        self._settings, self._slow_feedback = settings, slow_feedback
        self._plane, self._view, self._permit = plane, view, permit
        zeros = np.zeros(plane.machine.shape[0], np.int32)
        self._nm = plane.keep("reference_nm", zeros, self._parse, _dump)
        self._before_captures: Kept[Int32s] = plane.keep(
            "before_capture", np.zeros((0, len(zeros)), np.int32), self._parse_rows, _dump
        )
        """The reference that each capture replaced, in nm, the latest last."""
        self.on_capture: Callable[[], None] = lambda: None

    @property
    def nm(self) -> Int32s:
        return self._nm.value

    @property
    def before_capture(self) -> Int32s | None:
        """The reference that REF:UNDO would return to, in nm."""
        earlier = self._before_captures.value
        return earlier[-1] if len(earlier) else None

    def follow_dsp(self) -> None:
        """Take up the reference that the DSP runs."""
        bank = self._plane.dsp.bank
        if bank and not np.array_equal(bank.reference_nm, self.nm):
            self._nm.value = bank.reference_nm

    async def capture(self) -> str:
        async with self._plane.commands.slot():
            self._check_permit()
            spectra = await self._view.await_current()
            self._check_permit()
            self._check_beam(spectra.bpms)
            reference_um = self.nm / 1e3
            believed = np.setdiff1d(spectra.bpms.devices, self._distrusted)
            reference_um[believed] = spectra.orbit[believed]
            earlier = np.vstack([self._before_captures.value, self.nm])[-UNDO_DEPTH:]
            async with self._before_captures.changing(earlier):
                moving = await self._send(reference_um)
            self.on_capture()
            left = np.setdiff1d(self._distrusted, np.flatnonzero(self._plane.machine.dead_bpms))
        await self._await_arrival(moving)
        but = f", but for {self._plane.machine.name_bpms(left)}" if len(left) else ""
        return f"the present orbit is now the reference{but}; REF:UNDO takes that back"

    async def undo_capture(self) -> str:
        async with self._plane.commands.slot():
            if not len(earlier := self._before_captures.value):
                raise FofbError("there is no capture to undo")
            moving = await self._send(earlier[-1] / 1e3)
            self._before_captures.value = earlier[:-1]
            await self._plane.store.catch_up()
        but = await self._await_arrival(moving)
        return f"the reference orbit is as it was before the capture{but}"

    async def set(self, reference_um: Floats) -> str:
        async with self._plane.commands.slot():
            moving = await self._send(reference_um)
        return f"the reference orbit is set{await self._await_arrival(moving)}"

    async def _send(self, reference_um: Floats) -> bool:
        """Returns whether the feedback was on, so that the beam is to follow."""
        dsp, reference_nm = self._plane.dsp, np.rint(1e3 * reference_um).astype(np.int32)
        status, bank = dsp.online()[1], dsp.bank
        if bank is None and status.gains_id:
            raise FofbError("the running gains cannot be read back: LOAD first")
        if bank and status.energised:
            await self._check_move(bank, reference_nm)
        async with self._nm.changing(reference_nm):
            if bank:
                await dsp.load(replace(bank, reference_nm=reference_nm), "the new reference")
        return status.state.feedback

    async def _await_arrival(self, moving: bool) -> str:
        """Returns words to add, and raises if the beam fell short."""
        dsp = self._plane.dsp
        if stuck := await dsp.wait_for_reference():
            raise UnfinishedError(f"{stuck}; it stays set, so write one that can be reached")
        if not (moving and (after := dsp.status)):
            return ""
        if after.trip:
            raise UnfinishedError("the reference is set, but the loop has tripped: see ALARM:TRIP")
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
            await asyncio.to_thread(check_currents, bank, new_nm, start, self._view.machine)

    async def _working_point(self, bank: Bank) -> WorkingPoint:
        """During a ramp, or a hold, the present currents need not be those of the reference."""
        dsp, setpoints_ua = self._plane.dsp, self._slow_feedback.setpoints_ua
        status, orbit_nm = dsp.online()[1], bank.reference_nm.astype(float)
        outputs_ua = dsp.means_ua.astype(float)
        if status.state.feedback and not status.pending_nm:
            return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)
        try:
            spectra = await self._view.await_current()
        except FofbError as error:
            if status.pending_nm:
                raise FofbError(f"the last reference is still on its way, and {error}") from error
            return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)  # resuming has its own check
        believed = np.setdiff1d(spectra.bpms.devices, list(status.masked))
        orbit_nm[believed] = 1e3 * spectra.orbit[believed]
        outputs_ua[spectra.correctors.devices] = spectra.correctors.mean
        return WorkingPoint(orbit_nm, outputs_ua, setpoints_ua)

    @property
    def _distrusted(self) -> Indices:
        """The BPMs that are masked or switched off. A capture leaves their reference as it is."""
        status, settings = self._plane.dsp.status, self._settings
        off = np.greater(settings.configured.bpms, settings.current.bpms)
        off[list(status.masked) if status and not self._plane.dsp.mismatch else []] = True
        return np.flatnonzero(off)

    def _parse(self, text: str) -> Int32s:
        """Raises ValueError for a ring of another size."""
        return np.array(json.loads(text), np.int32).reshape(self._plane.machine.shape[0])

    def _parse_rows(self, text: str) -> Int32s:
        rows = json.loads(text)
        return np.array(rows, np.int32).reshape(len(rows), self._plane.machine.shape[0])

    def _check_permit(self) -> None:
        if self._permit.refusal:
            raise FofbError(f"there may be no beam: {self._permit.refusal}")

    def _check_beam(self, bpms: Channels) -> None:
        """Without beam, BPMs read either nothing or noise far wider than any orbit."""
        rows = bpms.rows(np.setdiff1d(self._view.selection.bpms, self._distrusted))
        widest_um = 2 * self._plane.table.trip_um
        lowest, highest = bpms.lowest[rows], bpms.highest[rows]
        for wrong, how in [
            ((lowest == 0) & (highest == 0), "only zeros"),
            (highest - lowest > 1e3 * widest_um, f"values over {widest_um:g} um apart"),
        ]:
            if wrong.any():
                named = self._plane.machine.name_bpms(bpms.devices[rows[wrong]])
                raise FofbError(f"there may be no beam: {named} gave {how}")


def _dump(nm: Int32s) -> str:
    return json.dumps(nm.tolist())
