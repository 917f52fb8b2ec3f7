"""Records how each matrix has fared on one plane, so that the reload brings back no bad one."""

import json
from dataclasses import asdict, dataclass, replace

from ...counters import wrapped
from ...dsp import LoopState, Status
from ...machine import RingPlane
from ...store import Kept
from ..context import PlaneContext

TRIAL_S = 60


@dataclass(frozen=True)
class _Probation:
    """A newly loaded matrix is on trial for TRIAL_S.

    The trial is timed in the DSP's samples, which go on while the IOC is down.
    """

    matrix_id: str
    boot: int
    first_sample: int
    started: bool
    """Whether the trial has begun. After a load with the loop open, it begins when the loop
    closes."""


class MatrixRecord:
    def __init__(self, plane: PlaneContext) -> None:
        self._plane = plane
        self._setbacks: Kept[dict[str, str]] = plane.store.keep_with(
            "setbacks",
            {},
            lambda store: store.setbacks(plane.name),
            lambda store, setbacks: store.replace_setbacks(plane.name, setbacks),
        )
        self._trial: Kept[_Probation | None] = plane.keep(
            "trial",
            None,
            lambda text: (values := json.loads(text)) and _Probation(**values),
            lambda trial: json.dumps(trial and asdict(trial)),
        )

    def setback(self, machine: RingPlane) -> str | None:
        """Say what went wrong when this matrix last ran, or return None."""
        what = self._setbacks.value.get(machine.matrix_id)
        return what and f"the matrix in {machine.origin} {what}"

    def loaded(
        self, machine: RingPlane, before: Status, rolled_back: RingPlane | None = None
    ) -> None:
        """Put a matrix on trial. Whoever loads one accepts it, whatever happened earlier.

        `before` is the DSP's status from before the load, so that no trip since then is missed.
        """
        setbacks = dict(self._setbacks.value)
        if rolled_back:
            setbacks[rolled_back.matrix_id] = "was rolled back"
        setbacks.pop(machine.matrix_id, None)
        self._setbacks.value = setbacks
        self._trial.value = _Probation(machine.matrix_id, before.boot, before.sample, started=False)
        self.observe()

    def observe(self) -> None:
        """Follow the trial of the latest load. Call it after each look at the DSP."""
        status = self._plane.dsp.status
        if status and self._trial.known and self._setbacks.known and (trial := self._trial.value):
            self._trial.value = self._advance(trial, status)

    def _advance(self, trial: _Probation, status: Status) -> _Probation | None:
        if status.boot != trial.boot:  # the gains go back, and the loop is open
            return replace(trial, boot=status.boot, first_sample=0, started=False)
        now = status.trip.sample if status.trip else status.sample
        age = wrapped(now - trial.first_sample, signed=True)
        if status.trip and age < 0:  # it had tripped before the load
            return trial
        if status.trip and status.trip.cause.suspect != "gains":
            return replace(trial, started=False)
        if not trial.started:
            if status.state in (LoopState.OPEN, LoopState.HELD):
                return trial
            trial, age = replace(trial, first_sample=now, started=True), 0
        if age > TRIAL_S * self._plane.config.sample_rate_hz:
            return None
        if status.trip:
            setback = {trial.matrix_id: "tripped the loop within a minute of its load"}
            self._setbacks.value = self._setbacks.value | setback
            return None
        return trial
