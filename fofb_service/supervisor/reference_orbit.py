"""The orbit that one plane's loop holds."""

import asyncio
import json
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Int32s
from ..errors import FofbError
from ..monitor import PlaneView
from ..monitor.snapshot import Channels
from ..store import StoreError
from .permit import Permit
from .plane_context import PlaneContext
from .reference_move import check_reference_move

UNDO_DEPTH = 20


class ReferenceOrbit:
    def __init__(self, plane: PlaneContext, view: PlaneView, permit: Permit) -> None:
        self._plane, self._view, self._permit = plane, view, permit
        self._key, self._undo_key = f"{plane.name}.reference_nm", f"{plane.name}.before_capture"
        self.nm: Int32s = np.zeros(plane.machine.shape[0], np.int32)
        self._before_captures: list[list[int]] = []
        """The reference that each capture replaced, in nm, the latest last."""

    async def recall(self) -> None:
        stored = await self._plane.store.recall(
            self._key, lambda text: np.array(json.loads(text), np.int32)
        )
        if stored is not None and stored.shape == self.nm.shape:
            self.nm = stored
        earlier = await self._plane.store.recall(
            self._undo_key, lambda text: np.array(json.loads(text), np.int32)
        )
        if earlier is not None and earlier.shape[1:] == self.nm.shape:
            self._before_captures = earlier.tolist()

    async def remember(self) -> None:
        async with self._plane.commands.slot():
            await self._save(self.nm)
            await self._keep_for_undo(self._before_captures)

    async def adopt(self) -> None:
        """Take up the reference that the DSP runs."""
        async with self._plane.commands.slot():
            bank = self._plane.dsp.bank
            if bank and not np.array_equal(bank.reference_nm, self.nm):
                self.nm = bank.reference_nm
                with suppress(StoreError):
                    await self._save(self.nm)

    async def capture(self) -> str:
        async with self._plane.commands.slot():
            self._check_permit()
            spectra = await self._view.await_current()
            self._check_permit()
            self._check_beam(spectra.bpms)
            reference_um, earlier = self.nm / 1e3, self._before_captures
            believed = np.setdiff1d(spectra.bpms.devices, self._masked)
            reference_um[believed] = spectra.orbit[believed]
            await self._keep_for_undo([*earlier, self.nm.tolist()][-UNDO_DEPTH:])
            try:
                await self.set(reference_um)
            except FofbError:
                await self._keep_for_undo(earlier)
                raise
        return "the present orbit is now the reference; REF:UNDO takes that back"

    async def undo_capture(self) -> str:
        async with self._plane.commands.slot():
            if not self._before_captures:
                raise FofbError("there is no capture to undo")
            *earlier, latest = self._before_captures
            await self.set(np.array(latest) / 1e3)
            self._before_captures = earlier
            with suppress(StoreError):  # the reference has changed, so this is no refusal
                await self._keep_for_undo(earlier)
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
            await self._save(reference_nm)
            try:
                if bank:
                    await dsp.load(replace(bank, reference_nm=reference_nm))
            except FofbError:
                await self._save(self.nm)
                raise
            self.nm = reference_nm
        stuck = await dsp.wait_for_reference()
        if (after := dsp.status) and after.trip and not status.trip:
            stuck = ", but the loop has tripped: see ALARM:TRIP"
        return f"the reference orbit is set{stuck}"

    @property
    def _masked(self) -> list[int]:
        """A capture leaves these BPMs' reference as it is."""
        status = self._plane.dsp.status
        return list(status.masked) if status else []

    async def _save(self, reference_nm: Int32s) -> None:
        await self._plane.store.put(self._key, json.dumps(reference_nm.tolist()))

    async def _keep_for_undo(self, references: list[list[int]]) -> None:
        await self._plane.store.put(self._undo_key, json.dumps(references))
        self._before_captures = references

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
