"""Makes and loads one plane's new gains: COMPUTE and LOAD, or the reload that does both."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import FofbError
from ...machine import Selection
from ...store import Settings
from ..context import PlaneContext
from ..operation import Operation
from ..settings.source_files import unused_file_change
from ..settings.typed import TypedSettings
from .compute import Candidate, compute
from .running import RunningGains

JOINING_UM = 10.0
"""A BPM that would join the loop further than this from its reference draws a warning. The distance
is well above the beam's own motion."""


class CandidateGains:
    def __init__(self, plane: PlaneContext, settings: TypedSettings, running: RunningGains) -> None:
        self._plane, self._settings = plane, settings
        self._running, self._process, self._view = running, plane.shared.process, plane.view
        self._loaded_files = plane.keep("loaded_files", "", str, str)
        """The digest of the matrix's files at the last LOAD or reload."""
        self.current: Candidate | None = None
        self._changed_file: Path | None = None

    @property
    def objection(self) -> str | None:
        """Return why LOAD would refuse the candidate."""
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
        """Return the warnings that an operator should read before loading the candidate."""
        if (candidate := self.current) is None:
            return []
        steering = self._steering_warning(candidate.gated.gains.selection)
        slow_guards = self._plane.table.guard_warnings(self._plane.config.sample_rate_hz)
        return self._reload_blockers(candidate) + steering + slow_guards + candidate.warnings

    async def check_files(self) -> None:
        if candidate := self.current:
            changed = await self._plane.shared.matrix_disk.run(candidate.files.changed)
            if candidate is self.current:
                self._changed_file = changed

    async def compute(self, operation: Operation) -> str:
        """Design a candidate from the typed settings, and put it through the gate.

        A candidate that fails the gate is still a result, with figures to look at.
        """
        async with operation.holding(self._plane.queue):
            self.current = self._changed_file = None
            self.current = candidate = await self._compute(self._settings.current)
        if candidate.failures:
            verdict = f"it fails the gate: {'; '.join(candidate.failures)}"
        else:
            verdict = f"it passes the gate, with a peak of {candidate.gated.figures.peak_db:.2f} dB"
        return "; ".join([f"computed {candidate.gated.gains.id}", verdict, *self.warnings])

    async def load(self, operation: Operation) -> str:
        async with operation.holding(self._plane.queue):
            await self.check_files()
            if self.objection or self.current is None:
                raise FofbError(self.objection)
            return await self._load(operation, self.current, "LOAD")

    async def reload(self, operation: Operation) -> str:
        """Recompute and load with the settings and devices last loaded.

        The settings that operators have typed are left alone.
        """
        plane = self._plane
        async with operation.holding(plane.queue):
            plane.dsp.online()
            await plane.store.recall()
            last, bank = self._running.last, plane.dsp.bank
            settings = last.settings if last else self._settings.configured
            gains = bank.gains if bank else last and last.gains
            if gains:
                running = Settings.behind(gains, plane.machine.shape)
                devices = replace(settings, bpms=running.bpms, correctors=running.correctors)
                settings = running if bank and not self._running.current else devices
            fresh = await self._compute(settings)
            # The matrix that runs already is not one that the reload would bring back.
            unchanged = last and last.machine.matrix_id == fresh.gated.machine.matrix_id
            reasons = [] if unchanged else self._reload_blockers(fresh)
            if gains:
                reasons += self._other_devices(gains.selection, fresh.gated.gains.selection)
            reasons += await self._unused_file(fresh)
            if fresh.failures:
                reasons.append(f"the new gains fail the gate: {'; '.join(fresh.failures)}")
            elif reasons:
                reasons.append("COMPUTE and LOAD to accept it")
            if reasons:
                raise FofbError("; ".join(reasons))
            outcome = await self._load(operation, fresh, "RELOAD")
        if settings.measurement:
            outcome += f", for the measurement {settings.measurement} and not the matrix file"
        return "; ".join([outcome, *fresh.warnings])

    async def _load(self, operation: Operation, candidate: Candidate, how: str) -> str:
        outcome = await self._running.load(operation, candidate.gated, how)
        self._loaded_files.value = candidate.files.digest
        return outcome

    def _other_devices(self, running: Selection, fresh: Selection) -> list[str]:
        machine = self._plane.machine
        correctors = np.union1d(
            np.setxor1d(running.slow, fresh.slow), np.setxor1d(running.fast, fresh.fast)
        )
        changes = [
            name(devices)
            for name, devices in [
                (machine.name_bpms, np.setxor1d(running.bpms, fresh.bpms)),
                (machine.name_correctors, correctors),
            ]
            if len(devices)
        ]
        return (
            [f"a reload never changes the devices, here {' and '.join(changes)}"] if changes else []
        )

    async def _unused_file(self, fresh: Candidate) -> list[str]:
        """Return a reload blocker if a new matrix file contradicts the adopted measurement."""
        plane, name = self._plane, fresh.gated.settings.measurement
        if not name or fresh.files.digest == self._loaded_files.value:
            return []
        arguments = plane.config, plane.name, fresh.gated, plane.machine
        change = await self._process.run(unused_file_change, *arguments)
        if change <= plane.config.reload.max_matrix_change:
            return []
        return [
            f"the matrix file has changed, and is {change:.1%} from the adopted measurement "
            f"{name}; to use the file, empty MEASURE:ADOPTED"
        ]

    def _steering_warning(self, selection: Selection) -> list[str]:
        """Warn of BPMs that would join the loop far from their reference, and so steer the beam."""
        dsp, view = self._plane.dsp, self._view
        if not (dsp.status and dsp.status.energised and dsp.bank and view.fresh):
            return []
        if np.array_equal(selection.bpms, running := dsp.bank.gains.selection.bpms):
            return []
        joining = view.spectra.watched(np.setdiff1d(selection.bpms, running))
        errors_um = (view.spectra.orbit - dsp.bank.reference_nm / 1e3)[joining]
        if not len(far := joining[np.abs(errors_um) > JOINING_UM]):
            return []
        return [
            f"{self._plane.machine.name_bpms(far)} would join over {JOINING_UM:g} um from the "
            "reference, and steer the beam: REF:CAPTURE first, but only if the reading has an "
            "offset and the beam is where it should be"
        ]

    def _reload_blockers(self, candidate: Candidate) -> list[str]:
        setback = self._running.matrices.setback(candidate.gated.machine)
        return [setback, *candidate.reload_blockers] if setback else list(candidate.reload_blockers)

    async def _compute(self, settings: Settings) -> Candidate:
        plane, last = self._plane, self._running.last
        return await self._process.run(
            compute, plane.config, plane.name, settings, last, plane.machine
        )
