"""The whole service: it starts the parts, and runs what happens unasked."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import Self

from ..config import Config, Plane
from ..dsp import LoopState, OfflineError, Status, Window
from ..errors import FofbError
from ..machine import Machine, load_machine
from ..store import AsyncStore, AuditEntry, StoreError
from .command_queue import CommandQueue
from .compute_process import ComputeProcess
from .dsp_poller import DspPoller
from .monitoring import Monitoring
from .permit import Permit
from .plane import PlaneSupervisor
from .plane_context import PlaneContext
from .postmortem import PostMortems
from .shift_reload import ShiftReload

log = logging.getLogger(__name__)

POLL_S = 0.05
FILE_CHECK_S = 0.25
STORE_CHECK_S = 1.0


class Supervisor:
    def __init__(
        self, monitoring: Monitoring, store: AsyncStore, window: Window, process: ComputeProcess
    ) -> None:
        self.monitoring, self.store, self.annunciator = monitoring, store, monitoring.annunciator
        self.config = config = monitoring.config
        self.permit = Permit(config.permit)
        self.post_mortems = PostMortems(config, monitoring.monitor)
        self._process, wait_s = process, config.commands.wait_s + config.dsp.ramp_s
        self.planes: dict[Plane, PlaneSupervisor] = {}
        for name, view in monitoring.views.items():
            shape = view.machine.shape
            dsp = DspPoller(window, name, shape, config.sample_rate_hz, view.source.restart)
            view.loop_is_closed = partial(_is_closed, dsp)
            context = PlaneContext(config, name, view.machine, dsp, store, CommandQueue(wait_s))
            self.planes[name] = PlaneSupervisor(context, view, process, self.permit)
        self.shift_reload = ShiftReload(config.reload, self.planes, store, self.annunciator)

    @classmethod
    @asynccontextmanager
    async def start(cls, config: Config) -> AsyncIterator[Self]:
        """Claim the store and the window, and adopt what runs. Leaving never touches the loop."""
        async with AsyncExitStack() as stack:
            window = Window(config.dsp.window, config.dsp.map_offset, config.dsp.window_offset)
            stack.enter_context(closing(window))
            with suppress(OfflineError):
                window.port("x")
            store = stack.enter_context(
                closing(AsyncStore(config.state_dir, config.commands.wait_s))
            )
            await store.check(thorough=True)
            machines = {p: await _first_machine(config, p, store, window) for p in config.planes}
            monitoring = Monitoring(config, machines, config.postmortem.seconds)
            await stack.enter_async_context(monitoring)
            process = stack.enter_context(closing(ComputeProcess(config.commands)))
            self = cls(monitoring, store, window, process)
            await self._recall_and_adopt()
            yield self

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.monitoring.run())
            tasks.create_task(self._follow_store())
            tasks.create_task(self.shift_reload.keep_schedule(self._reload_on_schedule))
            for plane in self.planes.values():
                tasks.create_task(self._follow_dsp(plane, tasks))
                tasks.create_task(self._follow_gains(plane))
                tasks.create_task(self._keep_records(plane))
                tasks.create_task(self._follow_files(plane))
                tasks.create_task(self._enforce_permit(plane))

    async def _recall_and_adopt(self) -> None:
        await self.shift_reload.recall()
        for _ in range(25):  # long enough to see a sample counter move
            for plane in self.planes.values():
                plane.dsp.refresh()
            if all(plane.dsp.status for plane in self.planes.values()):
                break
            await asyncio.sleep(0.02)
        for plane in self.planes.values():
            await plane.recall()
            await self._adopt(plane)

    def _plane_alarm(self, plane: PlaneSupervisor, kind: str, cause: str | None) -> None:
        self.annunciator.alarm(f"{plane.name}.{kind}", cause and f"{plane.name.upper()}: {cause}")

    async def _adopt(self, plane: PlaneSupervisor) -> None:
        if news := await plane.adopt():
            self.annunciator.say(f"{plane.name.upper()}: {news}")
        self._plane_alarm(plane, "gains", plane.running.fault)

    async def _follow_gains(self, plane: PlaneSupervisor) -> None:
        while True:
            await self._adopt(plane)
            await self.shift_reload.clear_if_loaded(plane.name)
            await asyncio.sleep(POLL_S)

    async def _keep_records(self, plane: PlaneSupervisor) -> None:
        """Apart from `_follow_dsp`, which must go on while the disk stalls."""
        while True:
            await plane.running.matrices.save()
            await plane.unasked_opening.save()
            await asyncio.sleep(POLL_S)

    async def _audit_trip(self, name: Plane, status: Status, trip: str) -> None:
        """Once for each trip, even if the IOC was down at the time, or restarts while it stands."""
        key, which = f"{name}.audited_trip", f"{status.boot} {trip}"
        if await self.store.recall(key, str) != which:
            pv = f"{name.upper()}:STATE"
            await self.store.audit(
                AuditEntry(time.time(), "DSP", "", "", pv, "Tripped", True, trip)
            )
            with suppress(StoreError):
                await self.store.put(key, which)

    async def _follow_files(self, plane: PlaneSupervisor) -> None:
        while True:
            await plane.candidate.check_files()
            await asyncio.sleep(FILE_CHECK_S)

    async def _follow_dsp(self, plane: PlaneSupervisor, tasks: asyncio.TaskGroup) -> None:
        before, last_trip = plane.dsp.status, None
        while True:
            plane.dsp.refresh()
            status, trip = plane.dsp.status, plane.loop.trip
            plane.running.matrices.observe()
            plane.unasked_opening.observe()
            self._plane_alarm(plane, "dsp", plane.dsp.fault or plane.dsp.mismatch)
            self._plane_alarm(plane, "loop", plane.unasked_opening.alarm)
            self.annunciator.alarm("compute", self._process.fault)
            if status:
                self._plane_alarm(plane, "trip", trip)
                self._plane_alarm(plane, "bpm", plane.loop.masked)
                self._plane_alarm(plane, "firmware", plane.loop.unenforced)
                if trip and before and status.trip != before.trip:
                    cause = f"{plane.name.upper()}: {trip}"
                    tasks.create_task(self.post_mortems.record(plane.name, cause, status))
                if trip and status.trip != last_trip:
                    tasks.create_task(self._audit_trip(plane.name, status, trip))
                before, last_trip = status, status.trip
            await asyncio.sleep(POLL_S)

    async def _enforce_permit(self, plane: PlaneSupervisor) -> None:
        while True:
            refusal = self.permit.withdrawal
            self.annunciator.alarm("permit", refusal)
            if (
                refusal
                and (status := plane.dsp.status)
                and (status.state.feedback or status.holding)
            ):
                name = f"{plane.name.upper()}:LOOP"
                opening = plane.loop.open(cause=refusal)
                await self._unasked("permit", name, "Open", opening, f" ({refusal})")
            await asyncio.sleep(POLL_S)

    async def _follow_store(self) -> None:
        while True:
            unsaved = next(iter(self.post_mortems.faults.values()), None)
            self.annunciator.alarm("store", self.store.fault or unsaved)
            await asyncio.sleep(STORE_CHECK_S)
            await self.store.check()

    async def _reload_on_schedule(self) -> None:
        reload = self.shift_reload.reload("schedule", patient=True)
        await self._unasked("schedule", "RELOAD", "1", reload)

    async def _unasked(
        self, who: str, name: str, value: str, command: Awaitable[str], why: str = ""
    ) -> None:
        """Run a command of the service's own, and report it like an operator's."""
        began = time.time()
        try:
            ok, outcome = True, await command + why
        except FofbError as error:
            ok, outcome = False, f"{error}{why}"
        self.annunciator.say(f"{name}: {outcome}", refused=not ok)
        await self.store.audit(AuditEntry(began, who, "", "", name, value, ok, outcome))


def _is_closed(dsp: DspPoller) -> bool:
    return dsp.state is LoopState.CLOSED


async def _first_machine(
    config: Config, plane: Plane, store: AsyncStore, window: Window
) -> Machine:
    """The configured one or, so that a bad file cannot keep the IOC down, the last one loaded.

    A file is bad, too, if the DSP's ring has the size of the last matrix and not the file's.
    """

    async def last_loaded() -> Machine | None:
        loads = await store.call(lambda s: s.loads(plane, 1))
        if not loads:
            return None
        return (await store.call(lambda s: s.gated_gains(plane, loads[0].id))).machine

    try:
        machine = load_machine(
            plane, config.planes[plane], config.sample_rate_hz, for_hardware=True
        )
    except FofbError as error:
        if (last := await last_loaded()) is None:
            raise
        log.warning("%s; starting with the matrix that was last loaded", error)
        return last
    with suppress(FofbError):
        shape = window.port(plane).shape
        if shape != machine.shape and (last := await last_loaded()) and last.shape == shape:
            log.warning(
                "%s is now %d x %d, unlike the DSP; starting with the matrix that was last loaded",
                *(machine.origin, *machine.shape),
            )
            return last
    for warning in machine.select()[1]:
        log.warning("%s: %s", plane.upper(), warning)
    return machine
