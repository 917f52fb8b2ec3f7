"""One plane's way to new gains: COMPUTE and LOAD, or the reload that does both."""

import asyncio
from pathlib import Path

from ...errors import FofbError
from ...store import Settings
from ..compute_process import ComputeProcess
from ..context import PlaneContext
from .compute import Candidate, compute
from .running import RunningGains
from .settings import TypedSettings


class CandidateGains:
    def __init__(
        self,
        plane: PlaneContext,
        settings: TypedSettings,
        running: RunningGains,
        process: ComputeProcess,
    ) -> None:
        self._plane, self._settings = plane, settings
        self._running, self._process = running, process
        self.current: Candidate | None = None
        self._changed_file: Path | None = None

    @property
    def objection(self) -> str | None:
        """Why LOAD would refuse the candidate."""
        if self.current is None:
            return "there is no candidate: COMPUTE first"
        if self.current.failures:
            return f"the candidate fails the gate: {'; '.join(self.current.failures)}"
        if changed := self._settings.current.differences(self.current.gated.settings):
            return f"settings have changed since COMPUTE ({', '.join(changed)}): COMPUTE again"
        if self._changed_file:
            return f"{self._changed_file} has changed since COMPUTE: COMPUTE again"
        return None

    @property
    def warnings(self) -> list[str]:
        """What an operator should know before loading the candidate."""
        return self._doubts(self.current) + self.current.warnings if self.current else []

    async def check_files(self) -> None:
        if candidate := self.current:
            changed = await asyncio.to_thread(candidate.files.changed)
            if candidate is self.current:
                self._changed_file = changed

    async def compute(self) -> str:
        """A candidate that fails the gate is still a result, with figures to look at."""
        async with self._plane.commands.slot():
            self.current = self._changed_file = None
            self.current = candidate = await self._compute(self._settings.current)
        if candidate.failures:
            verdict = f"it fails the gate: {'; '.join(candidate.failures)}"
        else:
            verdict = f"it passes the gate, with a peak of {candidate.gated.figures.peak_db:.2f} dB"
        return "; ".join([f"computed {candidate.gated.gains.id}", verdict, *self.warnings])

    async def load(self, who: str) -> str:
        async with self._plane.commands.slot():
            try:
                await asyncio.wait_for(self.check_files(), self._plane.config.commands.wait_s)
            except TimeoutError:
                raise FofbError("the disk that holds the matrix file does not answer") from None
            if self.objection or self.current is None:
                raise FofbError(self.objection)
            return await self._running.load(self.current.gated, who, "LOAD")

    async def reload(self, who: str, patient: bool) -> str:
        """Recompute with the settings last loaded. What is typed, and the candidate, stay."""
        plane = self._plane
        async with plane.commands.slot(patient):
            plane.dsp.online()
            last, bank = self._running.last, plane.dsp.bank
            settings = last.settings if last else self._settings.configured
            if bank and not self._running.current:
                settings = Settings.behind(bank.gains, plane.machine.shape)
            fresh = await self._compute(settings)
            # The matrix that runs already is not one that the reload would bring back.
            unchanged = last and last.machine.matrix_id == fresh.gated.machine.matrix_id
            reasons = [] if unchanged else self._doubts(fresh)
            if fresh.failures:
                reasons.append(f"the new gains fail the gate: {'; '.join(fresh.failures)}")
            elif reasons:
                reasons.append("COMPUTE and LOAD to accept it")
            if reasons:
                raise FofbError("; ".join(reasons))
            outcome = await self._running.load(fresh.gated, who, "RELOAD")
        return "; ".join([outcome, *fresh.warnings])

    def _doubts(self, candidate: Candidate) -> list[str]:
        setback = self._running.matrices.setback(candidate.gated.machine)
        return [setback, *candidate.doubts] if setback else list(candidate.doubts)

    async def _compute(self, settings: Settings) -> Candidate:
        plane, last = self._plane, self._running.last
        return await self._process.run(
            compute, plane.config, plane.name, settings, last, plane.machine
        )
