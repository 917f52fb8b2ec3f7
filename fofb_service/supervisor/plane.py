"""One plane's commands: settings, COMPUTE, LOAD, ROLLBACK, the reload and the reference orbit."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Int32s
from ..config import Config, Plane
from ..design import GainSet
from ..dsp import Bank, LoopState, Protection
from ..errors import FofbError
from ..monitor import PlaneView
from .candidate import Candidate, Entry, matrix_change, matrix_path, recheck
from .keeper import Keeper, StoreError
from .link import Link
from .loop_control import LoopControl
from .settings import Settings
from .store import Load
from .worker import Worker


class PlaneSupervisor:
    """Commands run one at a time, in order. Each returns its outcome in words, or raises."""

    def __init__(
        self,
        config: Config,
        plane: Plane,
        view: PlaneView,
        link: Link,
        keeper: Keeper,
        worker: Worker,
        no_permit: Callable[[], str | None],
    ) -> None:
        self.config, self.plane, self.view, self.link = config, plane, view, link
        self._keeper, self._worker = keeper, worker
        self.table, self.shape = config.planes[plane], view.ring.shape
        self._two_arrays = bool(view.ring.fast.any())
        self.turn = asyncio.Lock()
        self.loop = LoopControl(link, self.turn, view.ring, no_permit)
        self.settings = self.configured = Settings.configured(self.table, view.ring)
        self.reference_nm: Int32s = np.zeros(self.shape[0], np.int32)
        self.setpoints_ua: Int32s = np.zeros(self.shape[1], np.int32)
        self.candidate: Candidate | None = None
        self.loaded: Entry | None = None
        """The store's record of the set that runs, or that ran last."""
        self.loaded_at = 0.0

    @property
    def running(self) -> Entry | None:
        """`loaded`, if it is what the DSP runs now."""
        status = self.link.status
        known = status and self.loaded and self.loaded.gains.id == status.gains_id
        return self.loaded if known else None

    @property
    def objection(self) -> str | None:
        """Why LOAD would refuse the candidate."""
        if self.candidate is None:
            return "there is no candidate: COMPUTE first"
        if self.candidate.failures:
            return f"the candidate fails the gate: {'; '.join(self.candidate.failures)}"
        if changed := self.settings.differences(self.candidate.entry.settings):
            return f"settings have changed since COMPUTE ({', '.join(changed)}): COMPUTE again"
        return None

    async def recall(self) -> None:
        """Take up the stored settings and reference."""
        stored = await self._keeper.recall(f"{self.plane}.settings", self.configured.updated_from)
        self.settings = stored or self.configured
        reference = await self._keeper.recall(
            f"{self.plane}.reference_nm", lambda text: np.array(json.loads(text), np.int32)
        )
        if reference is not None and reference.shape == self.reference_nm.shape:
            self.reference_nm = reference

    async def remember(self) -> None:
        """Put what is in memory into a store that has started afresh."""
        await self._save_settings(self.settings)
        await self.save_reference(self.reference_nm)
        if entry := self.loaded:
            await self._keeper.call(lambda s: s.intend_load(self.plane, entry, "", "kept"))
            await self._keeper.call(lambda s: s.confirm_load(self.plane, entry.gains.id))

    async def set(self, key: str, value: object) -> None:
        async with self.turn:
            settings = self.settings.with_value(key, value)
            try:
                settings.tuning.check_bandwidths(self.config.sample_rate_hz, self._two_arrays)
            except ValueError as error:
                raise FofbError(str(error)) from error
            if key == "matrix" and settings.matrix:
                matrix_path(self.config, settings.matrix)
            await self._save_settings(settings)
            self.settings = settings

    async def compute(self) -> str:
        """A candidate that fails the gate is still a result, with figures to look at."""
        async with self.turn:
            self.candidate = None
            self.candidate = candidate = await self._worker.compute(
                self.config, self.plane, self.settings
            )
        entry = candidate.entry
        if candidate.failures:
            verdict = f"it fails the gate: {'; '.join(candidate.failures)}"
        else:
            verdict = f"it passes the gate, with a peak of {entry.figures.peak_db:.2f} dB"
        return "; ".join([f"computed {entry.gains.id}", verdict, *candidate.warnings])

    async def load(self, who: str) -> str:
        async with self.turn:
            if self.objection or self.candidate is None:
                raise FofbError(self.objection)
            return await self._install(self.candidate.entry, who, "LOAD")

    async def rollback(self, who: str) -> str:
        async with self.turn:
            _, status = self.link.online()
            last = next(iter(await self._keeper.call(lambda s: s.loads(self.plane, 1))), None)
            target = last
            if last and last.id == status.gains_id:
                target = await self._keeper.call(lambda s: s.load_before(last))
            if target is None:
                raise FofbError("the store has no earlier gain set to return to")
            return await self.reinstall(target.id, who, "ROLLBACK", target)

    async def restore(self, gains_id: str, who: str) -> str:
        async with self.turn:
            return await self.reinstall(gains_id.strip(), who, "RESTORE")

    async def reload(self, who: str) -> str:
        """Recompute with the settings last loaded. What is typed, and the candidate, stay."""
        async with self.turn:
            self.link.online()
            last, bank = self.running or self.loaded, self.link.bank
            settings = last.settings if last else self.configured
            if bank and not self.running:
                settings = Settings.behind(bank.gains, self.shape)
            fresh = await self._worker.compute(self.config, self.plane, settings)
            if fresh.failures:
                raise FofbError(f"the new gains fail the gate: {'; '.join(fresh.failures)}")
            limit = self.config.reload.max_matrix_change
            if last and (change := matrix_change(last, fresh.entry)) > limit:
                raise FofbError(
                    f"{fresh.entry.ring.origin} differs from the last matrix by {change:.1%}, more "
                    f"than reload.max_matrix_change ({limit:.1%}); COMPUTE and LOAD to accept it"
                )
            return "; ".join([await self._install(fresh.entry, who, "RELOAD"), *fresh.warnings])

    async def set_reference(self, reference_um: Floats) -> str:
        async with self.turn:
            await self._set_reference(reference_um)
        return "the reference orbit is set"

    async def capture_reference(self) -> str:
        async with self.turn:
            spectra = await self.view.await_current()
            reference_um = self.reference_nm / 1e3
            reference_um[spectra.bpms.devices] = spectra.orbit[spectra.bpms.devices]
            await self._set_reference(reference_um)
        return "the present orbit is now the reference"

    async def set_setpoints(self, amps: Floats) -> None:
        """Takes no turn, as the slow feedback must not wait behind a ramp."""
        port, _ = self.link.online()
        port.setpoints_ua = self.setpoints_ua = np.rint(1e6 * amps).astype(np.int32)

    async def reinstall(self, gains_id: str, who: str, how: str, back: Load | None = None) -> str:
        """Load a stored set. The caller holds the turn."""
        entry = await self._keeper.call(lambda store: store.entry(self.plane, gains_id))
        if entry.ring.shape != self.shape:
            raise FofbError(f"gain set {entry.gains.id} is for a ring of another size")
        if failed := await asyncio.to_thread(recheck, self.config, self.plane, entry):
            raise FofbError(f"gain set {entry.gains.id} fails the gate: {'; '.join(failed)}")
        return await self._install(entry, who, how, back)

    async def send(self, gains: GainSet) -> None:
        """Put gains on the DSP with the present reference and limits. The caller holds the turn."""
        ramp_samples = round(self.config.dsp.ramp_s * self.config.sample_rate_hz)
        protection = Protection.of(self.table, self.shape[1], ramp_samples)
        await self._send(Bank(gains, self.reference_nm, protection))

    async def save_reference(self, reference_nm: Int32s) -> None:
        text = json.dumps(reference_nm.tolist())
        await self._keeper.call(lambda store: store.put(f"{self.plane}.reference_nm", text))

    async def _save_settings(self, settings: Settings) -> None:
        text = settings.dump(self.configured)
        await self._keeper.call(lambda store: store.put(f"{self.plane}.settings", text))

    async def _send(self, bank: Bank) -> None:
        port, _ = self.link.online()
        await asyncio.to_thread(port.load, bank)
        self.link.refresh()

    async def _install(self, entry: Entry, who: str, how: str, back: Load | None = None) -> str:
        await self.loop.wait_while(LoopState.OPENING)
        await self._keeper.call(lambda s: s.intend_load(self.plane, entry, who, how, back))
        await self.send(entry.gains)
        self.loaded, self.loaded_at = entry, time.time()
        with suppress(StoreError):  # the intent is on the disk, and the next start confirms it
            await self._keeper.call(lambda store: store.confirm_load(self.plane, entry.gains.id))
        return f"loaded {entry.gains.id}"

    async def _set_reference(self, reference_um: Floats) -> None:
        reference_nm = np.rint(1e3 * reference_um).astype(np.int32)
        _, status = self.link.online()
        bank = self.link.bank
        if bank is None and status.gains_id:
            raise FofbError("the running gains cannot be read back: LOAD first")
        if bank and status.state.driving:
            moves = np.abs(reference_um - bank.reference_nm / 1e3)[bank.gains.selection.bpms]
            if moves.max() > (most := self.table.trip_um / 2):
                raise FofbError(
                    f"that moves the reference by {moves.max():.1f} um, which could trip the "
                    f"loop: open it, or go in steps of at most {most:g} um"
                )
        await self.save_reference(reference_nm)
        try:
            if bank:
                await self._send(replace(bank, reference_nm=reference_nm))
        except FofbError:
            await self.save_reference(self.reference_nm)
            raise
        self.reference_nm = reference_nm
