"""The gain set that one plane's DSP runs: loading one, going back, and knowing which it is."""

from contextlib import suppress

import numpy as np

from ...design import GainSet
from ...dsp import Bank, LoopState, Protection
from ...errors import FofbError
from ...store import GatedGains, Kept, Load, Store, StoreError
from ..context import PlaneContext
from ..loop.reference import ReferenceOrbit
from ..loop.slow_feedback import SlowFeedback
from ..operation import Operation
from .compute import needs_new_figures, recheck
from .matrix_record import MatrixRecord
from .tighter_limits import check_tighter_limits


class RunningGains:
    def __init__(
        self, plane: PlaneContext, reference: ReferenceOrbit, slow_feedback: SlowFeedback
    ) -> None:
        self._plane, self._reference, self._slow_feedback = plane, reference, slow_feedback
        ramp_samples = round(plane.config.dsp.ramp_s * plane.config.sample_rate_hz)
        self._limits = Protection.of(plane.table, plane.machine, ramp_samples)
        self.last: GatedGains | None = None
        """The store's record of the set that runs, or that ran last."""
        self.matrices = MatrixRecord(plane)
        self.loads = 0
        """The number of gain sets that this process has loaded."""
        self.fault: str | None = None
        """The cause of the alarm on the gains that run, or that should run, or None."""
        self._seen_running: Kept[tuple[str, int] | None] = plane.store.keep_with(
            f"{plane.name}.running", None, lambda _: None, self._confirm
        )
        """The id of the set that was last seen to run, and `loads` at that time. The store follows
        it when it can, so that a restarted DSP gets that set back."""

    @property
    def current(self) -> GatedGains | None:
        """Return the store's record of the set that the DSP runs now, or None if unknown."""
        status = self._plane.dsp.status
        known = status and self.last and self.last.gains.id == status.gains_id
        return self.last if known else None

    async def load(
        self, operation: Operation, gated: GatedGains, how: str, back_to: Load | None = None
    ) -> str:
        """Store a gain set, and then load it into the DSP. `how` names the command in HISTORY."""
        plane, who = self._plane, str(operation.client)
        async with operation.holding(plane.queue):
            await plane.store.recall()  # for the reference, and the matrices' records
            await plane.dsp.wait_while(lambda status: status.state is LoopState.OPENING)
            if plane.dsp.online()[1].state.driving and plane.dsp.bank:
                setpoints_ua = self._slow_feedback.setpoints_ua
                await check_tighter_limits(plane.dsp.bank, self._limits, setpoints_ua, plane.view)
                self._check_joining(gated.gains, plane.dsp.bank.gains)
            await self._seen_running.catch_up()  # so that the history keeps its order
            await plane.store.call(lambda s: s.intend_load(plane.name, gated, who, how, back_to))
            replaced = self.current if how in ("ROLLBACK", "RESTORE") else None
            before = plane.dsp.online()[1]
            await self._send(operation, gated.gains)
            self.last, self.loads = gated, self.loads + 1
            self.matrices.loaded(gated.machine, before, replaced.machine if replaced else None)
            await self._note_running(gated.gains.id)
            if before.state.driving and plane.dsp.state is LoopState.TRIPPED:
                return f"loaded {gated.gains.id}, but the loop has tripped: see ALARM:TRIP"
        return f"loaded {gated.gains.id}"

    async def rollback(self, operation: Operation) -> str:
        async with operation.holding(self._plane.queue):
            _, status = self._plane.dsp.online()
            target = latest = await self._latest_load()
            if latest and latest.id == status.gains_id:
                target = await self._plane.store.call(lambda store: store.load_before(latest))
            if target is None:
                raise FofbError("the store has no earlier gain set to return to")
            return await self.restore(operation, target.id, "ROLLBACK", target)

    async def restore(
        self, operation: Operation, gains_id: str, how: str = "RESTORE", back_to: Load | None = None
    ) -> str:
        """Load a stored set, if it passes today's gate."""
        plane = self._plane
        async with operation.holding(plane.queue):
            gated = await plane.store.call(lambda s: s.gated_gains(plane.name, gains_id.strip()))
            if gated.machine.shape != plane.machine.shape:
                raise FofbError(f"gain set {gated.gains.id} is for a ring of another size")
            if other_rates := self._other_decimation(gated.gains):
                raise FofbError(other_rates)
            arguments = plane.config, plane.name, gated, plane.machine
            if needs_new_figures(*arguments):
                failed = await plane.shared.process.run(recheck, *arguments)
            else:  # so that going back seldom depends on the child process
                failed = recheck(*arguments)
            if failed:
                raise FofbError(f"gain set {gated.gains.id} fails the gate: {'; '.join(failed)}")
            return await self.load(operation, gated, how, back_to)

    async def store_again(self, operation: Operation) -> None:
        """Put the last set into a store that has started afresh."""
        plane = self._plane
        async with operation.holding(plane.queue):
            if last := self.last:
                await plane.store.call(lambda s: s.intend_load(plane.name, last, "", "kept"))
                await plane.store.call(lambda s: s.confirm_load(plane.name, last.gains.id))

    async def follow_dsp(self, operation: Operation) -> str | None:
        """Identify the set that runs, or give a restarted DSP its last one. Returns any news."""
        async with operation.holding(self._plane.queue):
            news = None
            if self._plane.dsp.online()[1].gains_id is None:
                try:
                    news = await self._restore_after_restart(operation)
                except FofbError as error:
                    self.fault = f"the DSP has no gains, and its last ones cannot go back: {error}"
                    raise
            await self._renew_wiped_copy(operation)
            gains_id = self._plane.dsp.online()[1].gains_id
            self.fault = await self._identify(gains_id) if gains_id else None
            return news

    def _other_decimation(self, gains: GainSet) -> str | None:
        """Return why a set does not suit the configured `slow_decimation`, or None."""
        if gains.decimation == (configured := self._plane.table.slow_decimation):
            return None
        return (
            f"gain set {gains.id} is for a slow_decimation of {gains.decimation}, but the "
            f"configuration has {configured}: COMPUTE and LOAD, once the firmware has it too"
        )

    def _check_joining(self, gains: GainSet, running: GainSet) -> None:
        """Raise if a corrector would join the loop at or past its current limit.

        The DSP's corrector trip does not watch a magnet until it is in the loop.
        """
        joining = np.setdiff1d(gains.selection.correctors, running.selection.correctors)
        if not len(joining) or not self._plane.dsp.can.device_changes:  # then the DSP refuses
            return
        ua = np.abs(self._slow_feedback.setpoints_ua + 1e6 * self._slow_feedback.mean_amps)
        if len(over := joining[(ua >= self._limits.corrector_limit_ua)[joining]]):
            raise FofbError(
                f"{self._plane.machine.name_correctors(over)} would join at or past "
                "corrector_limit_amps, and trip the loop"
            )

    async def _note_running(self, gains_id: str) -> None:
        self._seen_running.value = gains_id, self.loads
        with suppress(StoreError):
            await self._seen_running.catch_up()

    def _confirm(self, store: Store, seen: tuple[str, int] | None) -> None:
        if seen:
            store.confirm_load(self._plane.name, seen[0])

    async def _latest_load(self) -> Load | None:
        await self._seen_running.catch_up()
        loads = await self._plane.store.call(lambda store: store.loads(self._plane.name, 1))
        return loads[0] if loads else None

    async def _send(self, operation: Operation, gains: GainSet) -> None:
        """Load the gains with the present reference and limits."""
        dsp = self._plane.dsp
        async with operation.holding(self._reference.turn):
            bank, port = Bank(gains, self._reference.nm, self._limits), dsp.online()[0]
            await dsp.request(operation, f"the load of {gains.id}", "bank", port.load, bank)

    async def _renew_wiped_copy(self, operation: Operation) -> None:
        """Load again exactly what runs, limits and reference included, so that nothing changes."""
        dsp = self._plane.dsp
        if not dsp.wiped_bank:
            return
        async with operation.holding(self._reference.turn):
            if bank := dsp.wiped_bank:
                what = f"the renewal of {bank.gains.id}"
                await dsp.request(operation, what, "bank", dsp.online()[0].load, bank)

    async def _restore_after_restart(self, operation: Operation) -> str | None:
        if bank := self._plane.dsp.last_bank:  # needs no store, so it works on a full disk
            gains_id = bank.gains.id
            if other_rates := self._other_decimation(bank.gains):
                raise FofbError(other_rates)
            await self._send(operation, bank.gains)
        elif latest := await self._latest_load():
            gains_id = latest.id
            await self.restore(operation, gains_id, "DSP restart")
        else:
            return None
        return f"the DSP restarted: it has gain set {gains_id} back, and the loop is open"

    async def _identify(self, gains_id: str) -> str | None:
        """Look up the running set in the store, and return the cause of any alarm about it."""
        plane, status = self._plane, self._plane.dsp.online()[1]
        if not (self.last and self.last.gains.id == gains_id):
            latest = await self._latest_load()
            try:
                self.last = await plane.store.call(lambda s: s.gated_gains(plane.name, gains_id))
            except StoreError:
                raise
            except FofbError:
                return f"the DSP runs gain set {gains_id}, which the store does not know"
            if latest and latest.id != gains_id:  # an IOC died before it saw this load's end
                self.matrices.loaded(self.last.machine, status)
        await self._note_running(gains_id)
        if plane.dsp.bank is None:
            return "the window's copy of the running gains is damaged: LOAD to renew it"
        return self._other_decimation(self.last.gains)
