"""Keeps one plane's measurement settings and latest results, and adopts a result as the model."""

import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from ... import measure
from ...errors import FofbError
from ...measure import MeasuredResponse, MeasuredSensitivity, Measurement
from ..context import PlaneContext
from ..gains.running import RunningGains
from ..operation import Operation
from ..settings.source_files import measurement_path, measurements_folder
from ..settings.typed import TypedSettings
from .measurement_files import file_name, prune

log = logging.getLogger(__name__)

UM_RANGE, SECONDS_RANGE = (0.01, 100.0), (0.5, 120.0)


@dataclass(frozen=True)
class Choices:
    """The size and length of the next measurement, and the file of the latest of each kind."""

    um: float = 3.0
    seconds: float = 10.0
    response: str = ""
    sensitivity: str = ""


class MeasurementResults:
    def __init__(self, plane: PlaneContext, settings: TypedSettings, running: RunningGains) -> None:
        self._plane, self._settings, self._running = plane, settings, running
        self._disk = plane.shared.state_disk
        self._kept = plane.keep("measurements", Choices(), _parse, lambda c: json.dumps(asdict(c)))
        self.response: MeasuredResponse | None = None
        self.sensitivity: MeasuredSensitivity | None = None

    @property
    def kept(self) -> Choices:
        return self._kept.value

    @property
    def response_is_beside_running(self) -> bool:
        """Return whether the response was compared with the matrix that now runs."""
        running, result = self._running.current, self.response
        if running is None or result is None:
            return result is not None
        return np.array_equal(running.machine.response, result.before, equal_nan=True)

    @property
    def peak_db(self) -> float | None:
        """Return the running gains' peak of S on the latest response, or None if unknown."""
        result, running, status = self.response, self._running.current, self._plane.dsp.status
        if result and result.gains_id and status and result.gains_id == status.gains_id:
            return result.peak_db
        if result and running and running.settings.measurement == self.kept.response:
            return running.figures.peak_db
        return None

    def path(self, name: str) -> Path:
        return measurements_folder(self._plane.config) / name

    def check_size(self, um: float) -> None:
        if um > (most := self._plane.config.limits.measure_um):
            raise FofbError(f"MEASURE:UM may be at most {most:g} (limits.measure_um), not {um:g}")

    async def read_last(self) -> None:
        """Read the last results that were saved before the IOC started."""
        for name in filter(None, (self.kept.response, self.kept.sensitivity)):
            try:
                self._show((await self._disk.run(measure.read_measurement, self.path(name)))[1])
            except FofbError as error:
                log.warning("the last measurement is passed over: %s", error)

    async def set(self, operation: Operation, key: str, value: float) -> None:
        """Set `um` or `seconds`, for the next measurement."""
        async with operation.holding(self._plane.queue):
            if key == "um":
                self.check_size(value)
            await self._kept.set(replace(self.kept, **{key: value}))  # type: ignore[arg-type]

    async def add(self, operation: Operation, kind: str, result: Measurement) -> None:
        """Save a new result of the `kind` "response" or "sensitivity", and prune old files."""
        plane, name = self._plane, file_name(kind, self._plane.name, result.time)
        await self._disk.run(measure.write_measurement, self.path(name), plane.name, result)
        self._kept.value = replace(self.kept, **{kind: name})  # type: ignore[arg-type]
        self._show(result)
        await plane.store.settle()  # or after a crash it might name a file that has been pruned
        with suppress(FofbError, ValueError, LookupError):  # in doubt, every file stays
            async with operation.holding(plane.queue):  # so that nothing is adopted meanwhile
                in_use = await plane.store.call(lambda s: s.measurements_in_use(plane.name))
                typed, configured = self._settings.current, plane.table.response.file
                in_use |= {name, typed.measurement, Path(typed.matrix).name, Path(configured).name}
                await self._disk.run(prune, self.path(""), kind, plane.name, in_use)

    async def adopt_latest(self, operation: Operation) -> str:
        if self.response is None:
            raise FofbError("there is no result to adopt: MEASURE:RESPONSE first")
        name, machine = self.kept.response, self.response.machine
        await self.adopt(operation, name)
        step = "TUNE, as the devices differ," if machine.devices else "COMPUTE"
        return (
            f"adopted {name}, with matrix_error = {machine.matrix_error:.2g}: now {step} and LOAD"
        )

    async def adopt(self, operation: Operation, name: str) -> None:
        """Adopt any earlier result by its file's name or, with none, the configured machine."""
        plane = self._plane
        async with operation.holding(plane.queue):
            if name:
                path = measurement_path(plane.config, name)
                await self._disk.run(measure.adopted, plane.machine, plane.name, path)
            await self._settings.set(operation, "measurement", name)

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
