"""How each matrix has fared on one plane, so that the reload brings back none that did badly."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from ..dsp import LoopState, TripCause
from ..machine import Machine
from ..store import StoreError
from .plane_context import PlaneContext

TRIAL_S = 60
_BAD_BPMS = TripCause.FROZEN, TripCause.JUMP, TripCause.TOO_MANY


@dataclass(frozen=True)
class _Trial:
    """Timed in the DSP's samples, which go on while the IOC is down."""

    matrix_id: str
    boot: int
    first_sample: int
    started: bool
    """A load with the loop open is on trial from when the loop closes."""


class MatrixRecord:
    def __init__(self, plane: PlaneContext) -> None:
        self._plane, self._key = plane, f"{plane.name}.trial"
        self._setbacks: dict[str, str] = {}
        self._trial: _Trial | None = None
        self._saved: object = None

    def setback(self, machine: Machine) -> str | None:
        """What went wrong when this matrix last ran, in words."""
        what = self._setbacks.get(machine.matrix_id)
        return what and f"the matrix in {machine.origin} {what}"

    async def recall(self) -> None:
        def parse(text: str) -> _Trial | None:
            values = json.loads(text)
            return values and _Trial(**values)

        self._trial = await self._plane.store.recall(self._key, parse)
        with suppress(StoreError):
            self._setbacks = await self._plane.store.call(lambda s: s.setbacks(self._plane.name))
        self._saved = self._state()

    async def loaded(self, machine: Machine, rolled_back: Machine | None) -> None:
        """Whoever loads a matrix accepts it, whatever happened before."""
        if rolled_back:
            self._setbacks[rolled_back.matrix_id] = "was rolled back"
        self._setbacks.pop(machine.matrix_id, None)
        if status := self._plane.dsp.status:
            self._trial = _Trial(machine.matrix_id, status.boot, status.sample, started=False)
        self.observe()
        await self.save()

    def observe(self) -> None:
        """Follow the trial of the latest load. Call it after each look at the DSP."""
        status, trial = self._plane.dsp.status, self._trial
        if status is None or trial is None:
            return
        if status.boot != trial.boot:  # the gains go back, and the loop is open
            self._trial = replace(trial, boot=status.boot, first_sample=0, started=False)
            return
        now = status.trip.sample if status.trip else status.sample
        age = (now - trial.first_sample + 2**31) % 2**32 - 2**31
        if status.trip and age < 0:  # it had tripped before the load
            return
        if status.trip and status.trip.cause in _BAD_BPMS:  # no fault of the matrix's
            self._trial = replace(trial, started=False)
            return
        if not trial.started:
            if status.state in (LoopState.OPEN, LoopState.HELD):
                return
            self._trial, age = replace(trial, first_sample=now, started=True), 0
        if age > TRIAL_S * self._plane.config.sample_rate_hz:
            self._trial = None
        elif status.trip:
            self._setbacks[trial.matrix_id] = "tripped the loop within a minute of its load"
            self._trial = None

    async def save(self) -> None:
        """Does nothing unless something has changed. A store that fails is tried again later."""
        if self._saved != (state := self._state()):
            setbacks, trial, _ = state
            with suppress(StoreError):
                await self._plane.store.call(
                    lambda s: s.replace_setbacks(self._plane.name, setbacks)
                )
                await self._plane.store.put(self._key, json.dumps(trial and asdict(trial)))
                self._saved = state

    def _state(self) -> tuple[dict[str, str], _Trial | None, int]:
        return dict(self._setbacks), self._trial, self._plane.store.generation
