"""The orbit that one plane's loop holds."""

import json
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Int32s
from ..errors import FofbError
from ..monitor import PlaneView
from ..store import StoreError
from .plane_context import PlaneContext


class ReferenceOrbit:
    def __init__(self, plane: PlaneContext, view: PlaneView) -> None:
        self._plane, self._view, self._key = plane, view, f"{plane.name}.reference_nm"
        self.nm: Int32s = np.zeros(plane.machine.shape[0], np.int32)

    async def recall(self) -> None:
        stored = await self._plane.store.recall(
            self._key, lambda text: np.array(json.loads(text), np.int32)
        )
        if stored is not None and stored.shape == self.nm.shape:
            self.nm = stored

    async def remember(self) -> None:
        async with self._plane.commands.slot():
            await self._save(self.nm)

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
            spectra = await self._view.await_current()
            reference_um = self.nm / 1e3
            reference_um[spectra.bpms.devices] = spectra.orbit[spectra.bpms.devices]
            await self.set(reference_um)
        return "the present orbit is now the reference"

    async def set(self, reference_um: Floats) -> str:
        dsp, reference_nm = self._plane.dsp, np.rint(1e3 * reference_um).astype(np.int32)
        async with self._plane.commands.slot():
            _, status = dsp.online()
            bank = dsp.bank
            if bank is None and status.gains_id:
                raise FofbError("the running gains cannot be read back: LOAD first")
            if bank and status.state.driving:
                moves = np.abs(reference_um - bank.reference_nm / 1e3)[bank.gains.selection.bpms]
                if moves.max() > (most := self._plane.table.trip_um / 2):
                    raise FofbError(
                        f"that moves the reference by {moves.max():.1f} um, which could trip the "
                        f"loop: open it, or go in steps of at most {most:g} um"
                    )
            await self._save(reference_nm)
            try:
                if bank:
                    await dsp.load(replace(bank, reference_nm=reference_nm))
            except FofbError:
                await self._save(self.nm)
                raise
            self.nm = reference_nm
        return "the reference orbit is set"

    async def _save(self, reference_nm: Int32s) -> None:
        await self._plane.store.put(self._key, json.dumps(reference_nm.tolist()))
