"""The orbit that one plane's loop holds."""

import asyncio
import json
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Int32s
from ...errors import FofbError
from ...monitor import PlaneView
from ...monitor.snapshot import Channels
from ...store import Kept
from ..context import PlaneContext
from .permit import Permit
from .reference_move import check_reference_move

UNDO_DEPTH = 20


class ReferenceOrbit:
    def __init__(self, plane: PlaneContext, view: PlaneView, permit: Permit) -> None:
        self._plane, self._view, self._permit = plane, view, permit
        zeros = np.zeros(plane.machine.shape[0], np.int32)
        self._nm = plane.keep("reference_nm", zeros, self._parse, _dump)
        self._before_captures: Kept[Int32s] = plane.keep(
            "before_capture", np.zeros((0, len(zeros)), np.int32), self._parse_rows, _dump
        )
        """The reference that each capture replaced, in nm, the latest last."""

    @property
    def nm(self) -> Int32s:
        return self._nm.value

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
            believed = np.setdiff1d(spectra.bpms.devices, self._masked)
            reference_um[believed] = spectra.orbit[believed]
            earlier = np.vstack([self._before_captures.value, self.nm])[-UNDO_DEPTH:]
            async with self._before_captures.changing(earlier):
                await self.set(reference_um)
        return "the present orbit is now the reference; REF:UNDO takes that back"

    async def undo_capture(self) -> str:
        async with self._plane.commands.slot():
            if not len(earlier := self._before_captures.value):
                raise FofbError("there is no capture to undo")
            await self.set(earlier[-1] / 1e3)
            self._before_captures.value = earlier[:-1]
            await self._plane.store.catch_up()
        return "the reference orbit is as it was before the capture"

    async def set(self, reference_um: Floats) -> str:
        dsp, reference_nm = self._plane.dsp, np.rint(1e3 * reference_um).astype(np.int32)
        async with self._plane.commands.slot():
            port, status = dsp.online()
            bank = dsp.bank
            if bank is None and status.gains_id:
                raise FofbError("the running gains cannot be read back: LOAD first")
            if bank and status.energised:
                machine = self._view.machine
                await asyncio.to_thread(check_reference_move, port, bank, reference_nm, machine)
            async with self._nm.changing(reference_nm):
                if bank:
                    await dsp.load(replace(bank, reference_nm=reference_nm), "the new reference")
        stuck = await dsp.wait_for_reference()
        if (after := dsp.status) and after.trip and not status.trip:
            stuck = ", but the loop has tripped: see ALARM:TRIP"
        return f"the reference orbit is set{stuck}"

    @property
    def _masked(self) -> list[int]:
        """A capture leaves these BPMs' reference as it is."""
        status = self._plane.dsp.status
        return list(status.masked) if status else []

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
        rows = bpms.rows(np.setdiff1d(self._view.selection.bpms, self._masked))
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
