"""One plane's measurements: their settings, the one under way, and the latest results."""

import asyncio
import json
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ... import measure
from ...arrays import Mask, mask_of
from ...dsp import LoopState, Protection
from ...errors import FofbError
from ...machine import RingPlane
from ...measure import MeasuredResponse, MeasuredSensitivity, Measurement, Request
from ...monitor import PlaneView
from ...store import StoreError
from ..compute_process import ComputeProcess
from ..context import PlaneContext
from ..gains.running import RunningGains
from ..gains.settings import TypedSettings
from ..gains.source_files import machine_for, measurement_path, measurements_folder
from ..loop.control import LoopControl
from ..loop.permit import Permit
from ..loop.slow_feedback import SlowFeedback
from .live_ring import LiveRing
from .measurement_files import file_name, prune

log = logging.getLogger(__name__)
T = TypeVar("T")

UM_RANGE, SECONDS_RANGE = (0.01, 100.0), (0.5, 120.0)
_WAIT_S = 0.05


@dataclass(frozen=True)
class Choices:
    """What the store keeps."""

    um: float = 3.0
    seconds: float = 10.0
    response: str = ""
    """The name of the latest result's file."""
    sensitivity: str = ""


class Measurements:
    """A measurement takes no slot in the queue of commands, as any command may cut it short."""

    def __init__(
        self,
        plane: PlaneContext,
        settings: TypedSettings,
        running: RunningGains,
        loop: LoopControl,
        slow_feedback: SlowFeedback,
        view: PlaneView,
        permit: Permit,
        process: ComputeProcess,
        beam: asyncio.Lock,
    ) -> None:
        """Both planes share `beam`, which is held while one of them excites it."""
        self._plane, self._settings, self._running, self._loop = plane, settings, running, loop
        self._slow_feedback, self._view, self._permit = slow_feedback, view, permit
        self._process, self._beam = process, beam
        self._kept = plane.keep("measurements", Choices(), _parse, lambda c: json.dumps(asdict(c)))
        self.response: MeasuredResponse | None = None
        self.sensitivity: MeasuredSensitivity | None = None
        self.busy = self._stopped = self._succeeded = False
        self._recording: tuple[LiveRing, Request] | None = None
        self._stops = loop.stops

    @property
    def kept(self) -> Choices:
        return self._kept.value

    @property
    def progress(self) -> float:
        """Per cent. It is 100 only after a success, and 0 after a refusal."""
        if self._recording is None:
            return 100.0 * self._succeeded
        ring, request = self._recording
        return min(95 * ring.recorder.position // request.samples, 95)

    @property
    def response_is_beside_running(self) -> bool:
        """Whether the running matrix is still the one that the response was compared with."""
        running, result = self._running.current, self.response
        if running is None or result is None:
            return result is not None
        return np.array_equal(running.machine.response, result.before, equal_nan=True)

    @property
    def peak_db(self) -> float | None:
        """Of the running gains on the latest response, where that has been worked out."""
        result, running, status = self.response, self._running.current, self._plane.dsp.status
        if result and result.gains_id and status and result.gains_id == status.gains_id:
            return result.peak_db
        if result and running and running.settings.measurement == self.kept.response:
            return running.figures.peak_db
        return None

    def path(self, name: str) -> Path:
        return measurements_folder(self._plane.config) / name

    async def read_last_results(self) -> None:
        for name in filter(None, (self.kept.response, self.kept.sensitivity)):
            try:
                self._show((await asyncio.to_thread(measure.read_measurement, self.path(name)))[1])
            except FofbError as error:
                log.warning("the last measurement is passed over: %s", error)

    async def set(self, key: str, value: float) -> None:
        """`um` or `seconds`, for the next measurement."""
        async with self._plane.commands.slot():
            if key == "um":
                self._check_size(value)
            await self._kept.set(replace(self.kept, **{key: value}))  # type: ignore[arg-type]

    async def measure_response(self) -> str:
        with self._alone():
            ring, plane, settings = self._ring(), self._plane, self._settings.current
            if running := self._running.current:
                machine = running.machine
            else:
                machine = await self._process.run(
                    machine_for, plane.config, plane.name, settings, plane.machine
                )
            correctors = np.array(settings.correctors) & (machine.slow | machine.fast)
            request = self._request(machine, np.array(settings.bpms), correctors)
            bank, plan = plane.dsp.bank, await self._process.run(measure.plan_response, request)
            record = await self._record(ring, request, lambda r: measure.record_response(r, plan))
            result = await self._process.run(measure.fit_response, record, bank and bank.gains)
            await self._keep("response", result)
        peak = f"the running gains' S peaks at {result.peak_db:.1f} dB on it; "
        if result.peak_db == math.inf:
            peak = "the running gains are unstable on it; "
        peak = peak if result.gains_id else ""
        return (
            f"measured {result.excited.sum()} correctors to {result.uncertainty:.2%}; the matrix "
            f"has changed by {result.change:.1%}, and the delay is "
            f"{result.machine.dynamics.delay_samples:.2f} samples; {peak}"
            f"{result.suspects or 'no device is suspect'}"
        )

    async def measure_sensitivity(self) -> str:
        with self._alone():
            ring, status = self._ring(), self._plane.dsp.online()[1]
            if status.state is not LoopState.CLOSED:
                raise FofbError("the sensitivity needs the loop closed")
            if not (running := self._running.current):
                raise FofbError("the store does not know the running gains: COMPUTE and LOAD first")
            if status.masked:
                raise FofbError("with BPMs masked the loop is not its model: BPM:UNMASK first")
            gains, machine = running.gains, running.machine
            bpms = mask_of(gains.selection.bpms, machine.shape[0])
            request = self._request(machine, bpms, np.zeros(machine.shape[1], bool))
            mode = self._view.mode
            plan = await self._process.run(measure.plan_sensitivity, request, gains, mode)
            record = await self._record(
                ring, request, lambda r: measure.record_sensitivity(r, plan)
            )
            if self._plane.dsp.online()[1].pauses != status.pauses:
                raise FofbError("the feedback paused for a jump of the beam, such as an injection")
            result = await self._process.run(measure.fit_sensitivity, record)
            await self._keep("sensitivity", result)
        peak = int((np.abs(result.S) - result.error).argmax())
        return (
            f"S of mode {mode} peaks at {result.db[peak]:.2f} dB near {result.hz[peak]:.0f} Hz, "
            f"where the model has {result.model_db[peak]:.2f} dB"
        )

    async def stop(self) -> str:
        """It also ends an excitation that an earlier IOC left running."""
        self._stopped = busy = self.busy
        port, status = self._plane.dsp.online()
        if ended := busy or status.exciting:
            await self._plane.dsp.request("MEASURE:STOP", port.command, "stop_excitation")
        return "stopped the measurement" if ended else "no measurement is under way"

    async def adopt(self) -> str:
        if self.busy:
            raise FofbError("a measurement is under way")
        if self.response is None:
            raise FofbError("there is no result to adopt: MEASURE:RESPONSE first")
        name, machine = self.kept.response, self.response.machine
        await self.adopt_file(name)
        step = "TUNE, as the devices differ," if machine.devices else "COMPUTE"
        return (
            f"adopted {name}, with matrix_error = {machine.matrix_error:.2g}: now {step} and LOAD"
        )

    async def adopt_file(self, name: str) -> None:
        """Any earlier result, or none for the configured machine."""
        plane = self._plane
        async with plane.commands.slot():
            if name:
                path = measurement_path(plane.config, name)
                await asyncio.to_thread(measure.adopted, plane.machine, plane.name, path)
            await self._settings.set("measurement", name)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if self.busy:
            raise FofbError("a measurement is already under way: wait, or MEASURE:STOP")
        self.busy, self._stopped, self._succeeded = True, False, False
        self._stops = self._loop.stops
        try:
            yield
            self._succeeded = True
        finally:
            self.busy, self._recording = False, None

    def _check_size(self, um: float) -> None:
        if um > (most := self._plane.config.limits.measure_um):
            raise FofbError(f"MEASURE:UM may be at most {most:g} (limits.measure_um), not {um:g}")

    def _objection(self) -> str | None:
        if self._stopped:
            return "it was stopped by MEASURE:STOP"
        if self._permit.refusal or self._loop.stops == self._stops:
            return self._permit.refusal
        return f"it was ended by {self._loop.stops[1]}"

    @property
    def _limits(self) -> Protection:
        plane = self._plane
        bank = plane.dsp.bank
        return bank.protection if bank else Protection.of(plane.table, plane.machine.shape[1], 0)

    def _ring(self) -> LiveRing:
        port, status = self._plane.dsp.online()
        port.can.require(port.can.excitation, "excite the beam")
        self._check_size(self.kept.um)
        if trip := self._loop.trip:
            raise FofbError(f"{trip}; RESET first")
        if status.state in (LoopState.CLOSING, LoopState.OPENING):
            raise FofbError(f"the loop is still {status.state.name.lower()}")
        if status.exciting:
            raise FofbError("the DSP is still playing an earlier excitation: wait, or MEASURE:STOP")
        if status.state.feedback and not self._plane.dsp.bank:
            raise FofbError("the window's copy of the running gains is damaged: LOAD to renew it")
        if objection := self._objection():
            raise FofbError(objection)
        return LiveRing(self._plane, self._limits, self._objection)

    def _request(self, machine: RingPlane, bpms: Mask, correctors: Mask) -> Request:
        """A device that only a measurement has found dead gets another chance."""
        plane, status = self._plane, self._plane.dsp.online()[1]
        machine = replace(
            machine,
            dead_bpms=machine.dead_bpms & plane.machine.dead_bpms,
            dead_correctors=machine.dead_correctors & plane.machine.dead_correctors,
        )
        bpms, correctors = bpms & ~machine.dead_bpms, correctors & ~machine.dead_correctors
        bpms[list(status.masked)] = False
        if status.state.feedback and plane.dsp.bank:  # all that moves the beam must be in the fit
            correctors[plane.dsp.bank.gains.selection.correctors] = True
        if not bpms.any() or not correctors.any():
            raise FofbError(f"no live {'corrector' if bpms.any() else 'BPM'} is enabled")
        kept, setpoints_ua = self.kept, self._slow_feedback.setpoints_ua
        return Request(machine, bpms, correctors, kept.um, kept.seconds, self._limits, setpoints_ua)

    async def _record(self, ring: LiveRing, request: Request, work: Callable[[LiveRing], T]) -> T:
        while self._beam.locked():  # coupling would put one plane's tones in the other's record
            if objection := self._objection():
                raise FofbError(objection)
            await asyncio.sleep(_WAIT_S)
        self._recording = ring, request
        try:
            async with self._beam:
                return await ring.run(work)
        finally:
            await self._plane.dsp.refresh()  # so that the next command sees the excitation's end

    async def _keep(self, kind: str, result: Measurement) -> None:
        if self._stopped:
            raise FofbError(self._objection())
        name = file_name(kind, self._plane.name, result.time)
        await asyncio.to_thread(
            measure.write_measurement, self.path(name), self._plane.name, result
        )
        self._kept.value = replace(self.kept, **{kind: name})  # type: ignore[arg-type]
        self._show(result)
        await self._plane.store.catch_up()
        with suppress(StoreError, ValueError, LookupError):  # in doubt, every file stays
            await self._prune(kind, name)

    async def _prune(self, kind: str, latest: str) -> None:
        plane = self._plane
        async with plane.commands.slot(patient=True):  # so that nothing is adopted meanwhile
            in_use = await plane.store.call(lambda store: store.measurements_in_use(plane.name))
            typed, configured = self._settings.current, plane.table.response.file
            in_use |= {latest, typed.measurement, Path(typed.matrix).name, Path(configured).name}
            await asyncio.to_thread(prune, self.path(""), kind, plane.name, in_use)

    def _show(self, result: Measurement) -> None:
        if isinstance(result, MeasuredSensitivity):
            self.sensitivity = result
        elif result.machine.shape == self._plane.machine.shape:
            self.response = result


def _parse(text: str) -> Choices:
    values = json.loads(text)
    um, seconds = float(values["um"]), float(values["seconds"])
    if not (UM_RANGE[0] <= um <= UM_RANGE[1] and SECONDS_RANGE[0] <= seconds <= SECONDS_RANGE[1]):
        raise ValueError("its settings are out of range")
    return Choices(um, seconds, str(values["response"]), str(values["sensitivity"]))
