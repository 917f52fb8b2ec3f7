"""Gives a measurement one plane's DSP and stream, and watches for all that must cut it short."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from ...dsp import Excitation, ExcitationState, PlanePort, Protection, Status, UndecidedError
from ...errors import FofbError
from ...machine import RingPlane
from ...stream.recorder import Recorder, Sink
from ..context import PlaneContext
from ..operation import Operation

T = TypeVar("T")
_POLL_S = 0.01
EXCITED_MESSAGE = "the beam had been excited"
LEASE_S = 1.5
"""The lease that the IOC keeps renewing on an excitation. An excitation outlives the IOC by at most
twice this time, and a stall of the IOC for as long ends a measurement."""


def loop_change(first: Status, status: Status, machine: RingPlane) -> str | None:
    """Describe how the loop has changed since the status `first`, or return None."""
    if status.boot != first.boot:
        return "the DSP restarted"
    if status.trip and status.trip != first.trip:
        return f"the loop {status.trip.describe(machine)}"
    if status.state is not first.state:
        return f"the loop went from {first.state.name.lower()} to {status.state.name.lower()}"
    if status.gains_id != first.gains_id:
        return "other gains were loaded"
    if changed := sorted(status.masked.keys() ^ first.masked.keys()):
        return f"the mask changed for {machine.name_bpms(changed)}"
    return None


class LiveRing:
    """A live ring gives one measurement its access to the DSP and the stream.

    It serves for one `run`, during which the loop must stay as it was when this object was made.

    The recording also stops if `operation` is cancelled, or if the permit is lost.
    """

    def __init__(self, plane: PlaneContext, limits: Protection, operation: Operation) -> None:
        self._plane, self._limits, self._operation = plane, limits, operation
        self._port: PlanePort
        self._port, self._first = plane.dsp.online()
        self._exciting = False
        self.recorder = Recorder(
            plane.config,
            plane.name,
            plane.machine.shape,
            check=self._check,
            clock=lambda: self._port.status().sample,
        )

    async def run(self, work: Callable[["LiveRing"], T]) -> T:
        try:
            return await self.recorder.run(lambda _: work(self))
        except UndecidedError as doubt:
            await self._operation.await_answer("the start of an excitation", doubt)
            self._operation.note_effect(EXCITED_MESSAGE)
            raise FofbError("the IOC lost the DSP, which ends an excitation by itself") from doubt

    def listen(self, count: int, sink: Sink) -> None:
        self.recorder.record(count, sink)

    def excite(self, excitation: Excitation, skip: int, count: int, sink: Sink) -> None:
        self._check()
        try:
            lease_samples = round(LEASE_S * self._port.rate_hz)
            self._port.excite(replace(excitation, lease_samples=lease_samples), self._limits)
            self._exciting = True
            self._operation.note_effect(EXCITED_MESSAGE)
            began = self._check().excitation
            assert began
            self.recorder.skip_to(self.recorder.frame_at(began.start) + skip)
            self.recorder.record(count, sink)
            while (now := self._check().excitation) and now.state is ExcitationState.RUNNING:
                time.sleep(_POLL_S)
        except BaseException:
            with suppress(FofbError):  # a DSP that does not answer ends it by itself
                self._port.command("stop_excitation")
            raise
        finally:
            self._exciting = False

    def _check(self) -> Status:
        if self._exciting:
            self._port.renew_lease()
        status = self._port.status()
        self._operation.check()
        plane = self._plane
        if cause := plane.shared.permit.refusal or plane.dsp.fault or self._cause(status):
            raise FofbError(cause)
        return status

    def _cause(self, status: Status) -> str | None:
        machine = self._plane.machine
        if change := loop_change(self._first, status, machine):
            return change
        if not self._exciting or not (excitation := status.excitation):
            return None
        match excitation.state:
            case ExcitationState.RUNNING | ExcitationState.FINISHED:
                return None
            case ExcitationState.CLIPPED:
                return f"{machine.name_correctors([excitation.device])} saturated"
            case ExcitationState.OUT_OF_BOUND:
                return f"the orbit strayed too far at {machine.name_bpms([excitation.device])}"
            case ExcitationState.BAD_BPM:
                return f"{machine.name_bpms([excitation.device])} went bad"
            case ExcitationState.LEASE_ENDED:
                return "the IOC stalled, so the DSP ended the excitation"
            case ExcitationState.NEW_GAINS:
                return "a bank was loaded"
        return "a command to the loop ended the excitation"
