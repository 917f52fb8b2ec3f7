"""One plane's way to new gains: COMPUTE and LOAD, or the reload that does both."""

from ..errors import FofbError
from ..store import Settings
from .compute import Candidate, compute
from .compute_process import ComputeProcess
from .plane_context import PlaneContext
from .running_gains import RunningGains
from .typed_settings import TypedSettings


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

    @property
    def objection(self) -> str | None:
        """Why LOAD would refuse the candidate."""
        if self.current is None:
            return "there is no candidate: COMPUTE first"
        if self.current.failures:
            return f"the candidate fails the gate: {'; '.join(self.current.failures)}"
        if changed := self._settings.current.differences(self.current.gated.settings):
            return f"settings have changed since COMPUTE ({', '.join(changed)}): COMPUTE again"
        return None

    async def compute(self) -> str:
        """A candidate that fails the gate is still a result, with figures to look at."""
        async with self._plane.commands.slot():
            self.current = None
            self.current = candidate = await self._compute(self._settings.current)
        if candidate.failures:
            verdict = f"it fails the gate: {'; '.join(candidate.failures)}"
        else:
            verdict = f"it passes the gate, with a peak of {candidate.gated.figures.peak_db:.2f} dB"
        return "; ".join([f"computed {candidate.gated.gains.id}", verdict, *candidate.warnings])

    async def load(self, who: str) -> str:
        async with self._plane.commands.slot():
            if self.objection or self.current is None:
                raise FofbError(self.objection)
            return await self._running.load(self.current.gated, who, "LOAD")

    async def reload(self, who: str) -> str:
        """Recompute with the settings last loaded. What is typed, and the candidate, stay."""
        plane = self._plane
        async with plane.commands.slot():
            plane.dsp.online()
            last, bank = self._running.last, plane.dsp.bank
            settings = last.settings if last else self._settings.configured
            if bank and not self._running.current:
                settings = Settings.behind(bank.gains, plane.machine.shape)
            fresh = await self._compute(settings)
            if fresh.failures:
                raise FofbError(f"the new gains fail the gate: {'; '.join(fresh.failures)}")
            machine, limit = fresh.gated.machine, plane.config.reload.max_matrix_change
            if last and (change := last.matrix_change(machine)) > limit:
                raise FofbError(
                    f"{machine.origin} differs from the last matrix by {change:.1%}, more "
                    f"than reload.max_matrix_change ({limit:.1%}); COMPUTE and LOAD to accept it"
                )
            outcome = await self._running.load(fresh.gated, who, "RELOAD")
        return "; ".join([outcome, *fresh.warnings])

    async def _compute(self, settings: Settings) -> Candidate:
        return await self._process.run(compute, self._plane.config, self._plane.name, settings)
