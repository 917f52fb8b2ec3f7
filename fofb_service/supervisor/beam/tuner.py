"""Runs one plane's TUNE and LOCATE, and keeps their latest results."""

import asyncio
from dataclasses import replace

import numpy as np

from ... import tune
from ...config.limits import Limits
from ...dsp import LoopState
from ...errors import FofbError
from ...machine import RingPlane, Selection
from ...store import Settings
from ...stream.recorder import Recorder
from ...tune import Baseline, Disturbance, LineSource, Proposal, Segments
from ..context import PlaneContext
from ..gains.candidate import CandidateGains
from ..gains.compute import Candidate
from ..operation import Operation, Resource
from ..settings.source_files import machine_for
from ..settings.typed import TypedSettings
from .live_ring import loop_change
from .measurements import Measurements


class Tuner:
    """The tuner runs TUNE and LOCATE.

    Both only record the beam, so the command queue is held only while the tuning is set and
    computed.
    """

    def __init__(
        self,
        plane: PlaneContext,
        settings: TypedSettings,
        candidate: CandidateGains,
        measurements: Measurements,
    ) -> None:
        self._plane, self._settings = plane, settings
        self._candidate, self._measurements = candidate, measurements
        self._process = plane.shared.process
        self._turn = Resource(taken="a TUNE or a LOCATE is already under way")
        self._proposal: Proposal | None = None
        self._its_candidate: Candidate | None = None
        self.sources: tuple[LineSource, ...] | None = None
        self.source_words: list[str] = []

    @property
    def proposal(self) -> Proposal | None:
        """Return the latest proposal, or None once another candidate has been computed."""
        return self._proposal if self._candidate.current is self._its_candidate else None

    async def tune(self, operation: Operation) -> str:
        async with operation.holding(self._turn):
            plane, settings = self._plane, self._settings.current
            self._proposal = None
            machine, selection = await self._machine(settings)
            port, bank = plane.dsp.online()[0], plane.dsp.bank
            present = plane.table.with_tuning(bank.gains.tuning if bank else settings.tuning)
            listening = asyncio.create_task(self._listen(selection))
            try:
                baseline = await self._process.run(Baseline.of, machine, present, selection)
                segments, _ = await listening
            finally:
                listening.cancel()
                await asyncio.gather(listening, return_exceptions=True)
            proposal = await self._process.run(
                _propose, baseline, plane.config.limits, segments, port.can.long_filters
            )
            async with operation.holding(plane.queue):
                outcome = await self._apply(operation, settings, proposal)
                self._proposal, self._its_candidate = proposal, self._candidate.current
        return outcome

    async def locate(self, operation: Operation) -> str:
        async with operation.holding(self._turn):
            self.sources, self.source_words = None, []
            machine, selection = await self._machine(self._settings.current)
            segments, clock = await self._listen(selection)
            self.sources = tuple(await self._process.run(_locate, machine, segments, clock))
            self.source_words = tune.describe_sources(self.sources, machine)
        return "; ".join(self.source_words) or "no line stands out"

    async def _apply(self, operation: Operation, settings: Settings, proposal: Proposal) -> str:
        if proposal.tuning is None:
            return proposal.summary
        if changed := self._settings.current.differences(settings):
            raise FofbError(f"settings were changed meanwhile ({', '.join(changed)}): TUNE again")
        enabled = (on and i not in proposal.left_out for i, on in enumerate(settings.correctors))
        tuned = replace(settings, tuning=proposal.tuning, correctors=tuple(enabled))
        await self._settings.replace(operation, tuned)
        try:
            return f"{proposal.summary}; {await self._candidate.compute(operation)}"
        except FofbError:
            await self._settings.replace(operation, settings)
            raise

    async def _machine(self, settings: Settings) -> tuple[RingPlane, Selection]:
        """Return the machine and the devices that COMPUTE would design for."""
        plane = self._plane
        machine = await self._process.run(
            machine_for, plane.config, plane.name, settings, plane.machine
        )
        return machine, machine.select(np.array(settings.bpms), np.array(settings.correctors))[0]

    async def _listen(self, selection: Selection) -> tuple[Segments, float]:
        """Record these BPMs, and return the segments and the ratio of real to configured rate."""
        plane, (_, first) = self._plane, self._plane.dsp.online()
        if first.state in (LoopState.CLOSING, LoopState.OPENING):
            raise FofbError(f"the loop is still {first.state.name.lower()}")
        # The action to take out is that of the correctors that run, whichever are typed.
        driven = plane.dsp.bank.gains.selection if plane.dsp.bank else selection

        def check() -> None:
            status = plane.dsp.online()[1]
            if self._measurements.busy:
                raise FofbError("a measurement is under way")
            if masked := sorted(set(status.masked) & set(selection.bpms.tolist())):
                raise FofbError(
                    f"the DSP has masked {plane.machine.name_bpms(masked)}: unmask, or switch off"
                )
            if cause := loop_change(first, status, plane.machine):
                raise FofbError(f"the loop changed while the beam was recorded: {cause}")
            if status.pauses != first.pauses:
                raise FofbError("the beam jumped while it was recorded, as at an injection")

        recorder = Recorder(
            plane.config, plane.name, plane.machine.shape, decimated=True, check=check
        )
        rate_hz, split = recorder.rate_hz, [plane.machine.shape[0]]
        segments = Segments(replace(driven, bpms=selection.bpms), rate_hz, plane.config.monitor)
        count = segments.frames_for(tune.LIVE_SEGMENTS)
        await recorder.run(lambda r: r.record(count, lambda f: segments.feed(*np.hsplit(f, split))))
        return segments, recorder.rate_hz / rate_hz


def _propose(baseline: Baseline, limits: Limits, segments: Segments, lines: bool) -> Proposal:
    return tune.propose(baseline, limits, Disturbance.behind(segments, baseline.machine), lines)


def _locate(machine: RingPlane, segments: Segments, clock: float) -> list[LineSource]:
    disturbance = Disturbance.behind(segments, machine)
    return tune.locate(disturbance, machine, segments.selection.bpms, clock)
