"""Takes the present orbit as one plane's reference, and undoes that."""

import json

import numpy as np

from ...arrays import Indices, Int32s
from ...errors import FofbError
from ...monitor.snapshot import Channels
from ...store import Kept
from ..context import PlaneContext
from ..operation import Operation
from ..settings.typed import TypedSettings
from .reference import ReferenceOrbit

UNDO_DEPTH = 20
"""The number of captures that can be undone."""


class OrbitCapture:
    def __init__(
        self, plane: PlaneContext, settings: TypedSettings, reference: ReferenceOrbit
    ) -> None:
        self._plane, self._settings, self._reference = plane, settings, reference
        self._replaced: Kept[Int32s] = plane.keep(
            "before_capture",
            np.zeros((0, plane.machine.shape[0]), np.int32),
            self._parse,
            lambda rows: json.dumps(rows.tolist()),
        )
        """The reference that each capture replaced, as captures x BPMs in nm, the latest last."""
        self.count = 0
        """The number of captures that this process has made."""

    @property
    def before_last(self) -> Int32s | None:
        """Return the reference that REF:UNDO would return to, in nm."""
        replaced = self._replaced.value
        return replaced[-1] if len(replaced) else None

    async def capture(self, operation: Operation) -> str:
        plane, reference = self._plane, self._reference
        async with operation.holding(plane.queue):
            self._check_permit()
            spectra = await plane.view.await_current()
            self._check_permit()
            self._check_beam(spectra.bpms)
            reference_um = reference.nm / 1e3
            believed = np.setdiff1d(spectra.bpms.devices, self._distrusted)
            reference_um[believed] = spectra.orbit[believed]
            replaced = np.vstack([self._replaced.value, reference.nm])[-UNDO_DEPTH:]
            async with self._replaced.changing(replaced):
                moving = await reference.send(operation, reference_um)
            self.count += 1
            left = np.setdiff1d(self._distrusted, np.flatnonzero(plane.machine.dead_bpms))
        await reference.await_arrival(moving)
        but = f", but for {plane.machine.name_bpms(left)}" if len(left) else ""
        return f"the present orbit is now the reference{but}; REF:UNDO takes that back"

    async def undo(self, operation: Operation) -> str:
        async with operation.holding(self._plane.queue):
            if not len(replaced := self._replaced.value):
                raise FofbError("there is no capture to undo")
            moving = await self._reference.send(operation, replaced[-1] / 1e3)
            self._replaced.value = replaced[:-1]
        but = await self._reference.await_arrival(moving)
        return f"the reference orbit is as it was before the capture{but}"

    @property
    def _distrusted(self) -> Indices:
        """Return the BPMs that are masked or switched off.

        A capture leaves their reference as it is.
        """
        status, settings = self._plane.dsp.status, self._settings
        off = np.greater(settings.configured.bpms, settings.current.bpms)
        off[list(status.masked) if status and not self._plane.dsp.mismatch else []] = True
        return np.flatnonzero(off)

    def _parse(self, text: str) -> Int32s:
        """Parse the stored references. Raises ValueError for a ring of another size."""
        rows = json.loads(text)
        return np.array(rows, np.int32).reshape(len(rows), self._plane.machine.shape[0])

    def _check_permit(self) -> None:
        if refusal := self._plane.shared.permit.refusal:
            raise FofbError(f"there may be no beam: {refusal}")

    def _check_beam(self, bpms: Channels) -> None:
        """Raise if there seems to be no beam.

        Without beam, a BPM reads either zeros, or noise far wider than any orbit.
        """
        rows = bpms.rows(np.setdiff1d(self._plane.view.selection.bpms, self._distrusted))
        widest_um = 2 * self._plane.table.trip_um
        lowest, highest = bpms.lowest[rows], bpms.highest[rows]
        for wrong, how in [
            ((lowest == 0) & (highest == 0), "only zeros"),
            (highest - lowest > 1e3 * widest_um, f"values over {widest_um:g} um apart"),
        ]:
            if wrong.any():
                named = self._plane.machine.name_bpms(bpms.devices[rows[wrong]])
                raise FofbError(f"there may be no beam: {named} gave {how}")
