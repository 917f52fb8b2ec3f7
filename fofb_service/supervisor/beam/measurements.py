"""Measures one plane's response, or its sensitivity, on the live beam."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ... import measure
from ...arrays import Mask, mask_of
from ...dsp import LoopState, Protection, Status
from ...errors import FofbError
from ...machine import RingPlane
from ...measure import Request
from ...store import GatedGains
from ..context import PlaneContext
from ..gains.running import RunningGains
from ..loop.control import LoopControl
from ..loop.slow_feedback import SlowFeedback
from ..operation import Operation, Resource
from ..settings.source_files import machine_for
from ..settings.typed import TypedSettings
from .live_ring import LiveRing
from .results import MeasurementResults

T = TypeVar("T")


class Measurements:
    """This class runs one plane's MEASURE commands.

    A measurement does not hold the queue of commands, as any command may cut it short.
    """

    def __init__(
        self,
        plane: PlaneContext,
        settings: TypedSettings,
        running: RunningGains,
        loop: LoopControl,
        slow_feedback: SlowFeedback,
        results: MeasurementResults,
    ) -> None:
        self._plane, self._settings, self._running, self._loop = plane, settings, running, loop
        self._slow_feedback, self._results = slow_feedback, results
        self._process = plane.shared.process
        self._turn = Resource(taken="a measurement is already under way: wait, or MEASURE:STOP")
        self._succeeded = False
        self._recording: tuple[LiveRing, Request] | None = None

    @property
    def busy(self) -> bool:
        return self._turn.holder is not None

    @property
    def progress(self) -> float:
        """Return the measurement's progress in per cent.

        It is 100 only after a success, and 0 after a failure.
        """
        if self._recording is None:
            return 100.0 * self._succeeded
        ring, request = self._recording
        return min(95 * ring.recorder.position // request.samples, 95)

    async def measure_response(self, operation: Operation) -> str:
        async with self._measuring(operation):
            with self._loop.ended_by_stops(operation, "it was ended by"):
                ring, plane, settings = self._ring(operation), self._plane, self._settings.current
                if running := self._running.current:
                    machine = running.machine
                else:
                    machine = await self._process.run(
                        machine_for, plane.config, plane.name, settings, plane.machine
                    )
                correctors = np.array(settings.correctors) & (machine.slow | machine.fast)
                request = self._request(machine, np.array(settings.bpms), correctors)
                bank, plan = plane.dsp.bank, await self._process.run(measure.plan_response, request)
                work = partial(measure.record_response, plan=plan)
                record = await self._record(operation, ring, request, work)
            result = await self._process.run(measure.fit_response, record, bank and bank.gains)
            operation.check()
            await self._results.add(operation, "response", result)
        peak = f"the running gains' S peaks at {result.peak_db:.1f} dB on it; "
        if result.peak_db == math.inf:
            peak = "the running gains are unstable on it; "
        peak = peak if result.gains_id else ""
        return (
            f"measured {result.excited.sum()} correctors to {result.uncertainty:.2%}; the matrix "
            f"has changed by {result.change:.1%}, and the delay is "
            f"{result.machine.dynamics.describe_delay('.2f')}; {peak}"
            f"{result.suspects or 'no device is suspect'}"
        )

    async def measure_sensitivity(self, operation: Operation) -> str:
        async with self._measuring(operation):
            with self._loop.ended_by_stops(operation, "it was ended by"):
                ring, status = self._ring(operation), self._plane.dsp.online()[1]
                gated, mode = self._gains_to_measure(status), self._plane.view.mode
                gains, machine = gated.gains, gated.machine
                bpms = mask_of(gains.selection.bpms, machine.shape[0])
                request = self._request(machine, bpms, np.zeros(machine.shape[1], bool))
                plan = await self._process.run(measure.plan_sensitivity, request, gains, mode)
                work = partial(measure.record_sensitivity, plan=plan)
                record = await self._record(operation, ring, request, work)
            if self._plane.dsp.online()[1].pauses != status.pauses:
                raise FofbError("the feedback paused for a jump of the beam, such as an injection")
            result = await self._process.run(measure.fit_sensitivity, record)
            operation.check()
            await self._results.add(operation, "sensitivity", result)
        peak = int((np.abs(result.S) - result.error).argmax())
        return (
            f"S of mode {mode} peaks at {result.db[peak]:.2f} dB near {result.hz[peak]:.0f} Hz, "
            f"where the model has {result.model_db[peak]:.2f} dB"
        )

    async def stop(self, operation: Operation) -> str:
        if measurement := self._turn.holder:
            measurement.cancel("it was stopped by MEASURE:STOP")
            operation.note_effect("the measurement had been cancelled")
        dsp = self._plane.dsp
        port, status = dsp.online()
        if not (measurement or status.exciting):
            return "no measurement is under way"
        await dsp.request(operation, "MEASURE:STOP", "loop", port.command, "stop_excitation")
        return "stopped the measurement"

    async def stop_orphan(self, operation: Operation) -> bool:
        """End an excitation that an earlier IOC left running. Returns whether there was one."""
        dsp = self._plane.dsp
        if orphan := bool(dsp.status and dsp.status.exciting and not (self.busy or dsp.mismatch)):
            await self.stop(operation)
        return orphan

    async def adopt(self, operation: Operation) -> str:
        if self.busy:
            raise FofbError("a measurement is under way")
        return await self._results.adopt_latest(operation)

    @asynccontextmanager
    async def _measuring(self, operation: Operation) -> AsyncIterator[None]:
        async with operation.holding(self._turn):
            self._succeeded = False
            try:
                yield
                self._succeeded = True
            finally:
                self._recording = None

    def _gains_to_measure(self, status: Status) -> GatedGains:
        """Return the running gains. Raises unless the loop is as they would have it."""
        if status.state is not LoopState.CLOSED:
            raise FofbError("the sensitivity needs the loop closed")
        if not (running := self._running.current):
            raise FofbError("the store does not know the running gains: COMPUTE and LOAD first")
        if status.masked:
            raise FofbError("with BPMs masked the loop is not its model: BPM:UNMASK first")
        return running

    @property
    def _limits(self) -> Protection:
        plane = self._plane
        bank = plane.dsp.bank
        return bank.protection if bank else Protection.of(plane.table, plane.machine, 0)

    def _ring(self, operation: Operation) -> LiveRing:
        port, status = self._plane.dsp.online()
        port.can.require(port.can.excitation, "excite the beam")
        self._results.check_size(self._results.kept.um)
        if trip := self._loop.trip:
            raise FofbError(f"{trip}; RESET first")
        if status.state in (LoopState.CLOSING, LoopState.OPENING):
            raise FofbError(f"the loop is still {status.state.name.lower()}")
        if status.exciting:
            raise FofbError("the DSP is still playing an earlier excitation: wait, or MEASURE:STOP")
        if status.state.feedback and not self._plane.dsp.bank:
            raise FofbError("the window's copy of the running gains is damaged: LOAD to renew it")
        if refusal := self._plane.shared.permit.refusal:
            raise FofbError(refusal)
        return LiveRing(self._plane, self._limits, operation)

    def _request(self, machine: RingPlane, bpms: Mask, correctors: Mask) -> Request:
        """Build the request for a measurement with these BPMs and correctors.

        A device that only a measurement has found dead gets another chance.
        """
        plane, status = self._plane, self._plane.dsp.online()[1]
        machine = replace(
            machine.run_like(plane.machine),
            dead_bpms=machine.dead_bpms & plane.machine.dead_bpms,
            dead_correctors=machine.dead_correctors & plane.machine.dead_correctors,
        )
        bpms, correctors = bpms & ~machine.dead_bpms, correctors & ~machine.dead_correctors
        bpms[list(status.masked)] = False
        if status.state.feedback and plane.dsp.bank:  # all that moves the beam must be in the fit
            correctors[plane.dsp.bank.gains.selection.correctors] = True
        if not bpms.any() or not correctors.any():
            raise FofbError(f"no live {'corrector' if bpms.any() else 'BPM'} is enabled")
        kept, setpoints_ua = self._results.kept, self._slow_feedback.setpoints_ua
        return Request(machine, bpms, correctors, kept.um, kept.seconds, self._limits, setpoints_ua)

    async def _record(
        self, operation: Operation, ring: LiveRing, request: Request, work: Callable[[LiveRing], T]
    ) -> T:
        async with operation.holding(self._plane.shared.beam):
            self._recording = ring, request
            try:
                return await ring.run(work)
            finally:
                await self._plane.dsp.refresh()  # so that the next command sees the excitation end
