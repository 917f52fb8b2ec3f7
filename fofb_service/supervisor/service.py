"""The whole service: it starts the parts, and runs what happens unasked."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import Self

from ..config import Config, Plane
from ..dsp import LoopState, Status, WindowTakenError
from ..dsp.link import MappedLink, open_link
from ..errors import FofbError
from ..machine import RingPlane, load_machine
from ..machine.load import warn_of_bpm_order
from ..store import AsyncStore, AuditEntry
from .card import WAIT_POLL_S, DspState, PolledLink
from .command_queue import CommandQueue
from .compute_process import ComputeProcess
from .context import PlaneContext
from .gains.shift_reload import ShiftReload
from .loop.permit import Permit
from .loop.postmortem import PostMortems
from .monitoring import Monitoring
from .plane import PlaneSupervisor

log = logging.getLogger(__name__)

POLL_S = 0.05
FILE_CHECK_S = 0.25
STORE_CHECK_S = 1.0
FIRST_POLLS = 25
"""At the start: enough to see a sample counter move."""


class Supervisor:
    def __init__(
        self,
        monitoring: Monitoring,
        store: AsyncStore,
        links: Sequence[PolledLink],
        process: ComputeProcess,
    ) -> None:
        self.monitoring, self.store, self.annunciator = monitoring, store, monitoring.annunciator
        self.config = config = monitoring.config
        self.permit = Permit(config.permit)
        self.post_mortems = PostMortems(config, monitoring.monitor)
        self._links, self._process = links, process
        wait_s = config.commands.wait_s + config.dsp.ramp_s
        self.planes: dict[Plane, PlaneSupervisor] = {}
        beam = asyncio.Lock()
        for name, view in monitoring.views.items():
            dsp = _dsp_of(links, name)
            dsp.expect(view.machine.shape, config.sample_rate_hz, view.source.restart)
            view.loop_is_closed = partial(_is_closed, dsp)
            context = PlaneContext(config, name, view.machine, dsp, store, CommandQueue(wait_s))
            self.planes[name] = PlaneSupervisor(context, view, process, self.permit, beam)
        self.shift_reload = ShiftReload(config.reload, self.planes, store, self.annunciator)
        self._audited_trips = {
            name: plane.context.keep("audited_trip", "", str, str)
            for name, plane in self.planes.items()
        }

    @classmethod
    @asynccontextmanager
    async def start(cls, config: Config) -> AsyncIterator[Self]:
        """Claim the store and the windows, and take up what runs. Leaving never touches a loop."""
        async with AsyncExitStack() as stack:
            links = [
                stack.enter_context(closing(PolledLink(open_link(place, planes), planes)))
                for place, planes in config.dsp.windows(config.planes).items()
            ]
            for link in links:
                await link.refresh()
                # A lock is sure. On a network the other host may only seem to be there.
                if isinstance(link.error, WindowTakenError) and isinstance(link.link, MappedLink):
                    raise link.error
            store = stack.enter_context(
                closing(AsyncStore(config.state_dir, config.commands.wait_s))
            )
            await store.check(thorough=True)
            machines = {
                plane: await _first_machine(config, plane, store, _dsp_of(links, plane).shape)
                for plane in config.planes
            }
            warn_of_bpm_order(machines)
            monitoring = Monitoring(config, machines, config.postmortem.seconds)
            await stack.enter_async_context(monitoring)
            process = stack.enter_context(closing(ComputeProcess(config.commands)))
            self = cls(monitoring, store, links, process)
            await self._take_up()
            yield self

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.monitoring.run())
            tasks.create_task(self._follow_store())
            tasks.create_task(self._keep_values())
            tasks.create_task(self.shift_reload.keep_schedule(self._reload_on_schedule))
            for link in self._links:
                tasks.create_task(self._follow_link(link, tasks))
            for plane in self.planes.values():
                tasks.create_task(self._follow_gains(plane))
                tasks.create_task(self._follow_files(plane))
                tasks.create_task(self._enforce_permit(plane))

    async def _take_up(self) -> None:
        await self.store.recall()
        for link in self._links:
            for _ in range(FIRST_POLLS):
                await link.refresh()
                if link.error or all(dsp.status for dsp in link.planes.values()):
                    break
                await asyncio.sleep(WAIT_POLL_S)
        for plane in self.planes.values():
            await plane.measurements.read_last_results()
            await self._follow(plane)

    def _plane_alarm(self, plane: PlaneSupervisor, kind: str, cause: str | None) -> None:
        self.annunciator.alarm(f"{plane.name}.{kind}", cause and f"{plane.name.upper()}: {cause}")

    async def _follow(self, plane: PlaneSupervisor) -> None:
        if news := await plane.follow():
            self.annunciator.say(f"{plane.name.upper()}: {news}")
        self._plane_alarm(plane, "gains", plane.running.fault)
        self.shift_reload.clear_if_loaded()

    async def _follow_gains(self, plane: PlaneSupervisor) -> None:
        while True:
            await self._follow(plane)
            await asyncio.sleep(POLL_S)

    async def _keep_values(self) -> None:
        """Apart from `_follow_link`, which must go on while the disk stalls."""
        while True:
            await self.store.catch_up()
            await asyncio.sleep(POLL_S)

    async def _follow_files(self, plane: PlaneSupervisor) -> None:
        while True:
            await plane.candidate.check_files()
            await asyncio.sleep(FILE_CHECK_S)

    async def _follow_link(self, link: PolledLink, tasks: asyncio.TaskGroup) -> None:
        seen = {name: dsp.status for name, dsp in link.planes.items()}
        history = self.monitoring.monitor.history
        while True:
            streamed = history.frames
            await link.refresh()
            online = all(dsp.status for dsp in link.planes.values())
            self.annunciator.alarm("compute", self._process.fault)
            for name, dsp in link.planes.items():
                plane = self.planes[name]
                for kind, cause in plane.observe().items():
                    self._plane_alarm(plane, kind, cause)
                if dsp.status:
                    self._record_trip(plane, seen[name], dsp.status, tasks)
                    seen[name] = dsp.status
                    for what, took_effect in dsp.verdicts():
                        tasks.create_task(self._report_verdict(name, what, took_effect))
            await asyncio.sleep(POLL_S)  # in which a new post-mortem begins its recording
            if online:
                history.release(link, streamed)

    def _record_trip(
        self, plane: PlaneSupervisor, before: Status | None, now: Status, tasks: asyncio.TaskGroup
    ) -> None:
        """Each is audited once, even if the IOC was down then, or restarts while it stands."""
        if not (trip := plane.loop.trip):
            return
        name, audited = plane.name.upper(), self._audited_trips[plane.name]
        if before and now.trip != before.trip:
            tasks.create_task(self.post_mortems.record(plane.name, f"{name}: {trip}", now))
        if audited.value != (which := f"{now.boot} {trip}"):
            audited.value = which
            entry = AuditEntry(time.time(), "DSP", "", "", f"{name}:STATE", "Tripped", True, trip)
            tasks.create_task(self.store.audit(entry))

    async def _report_verdict(self, plane: Plane, what: str, took_effect: bool) -> None:
        verdict = "took effect" if took_effect else "did not take effect, and never will"
        name, outcome = f"{plane.upper()}:STATE", f"{what}, which was undecided, {verdict}"
        self.annunciator.say(f"{plane.upper()}: {outcome}", refused=not took_effect)
        await self.store.audit(
            AuditEntry(time.time(), "DSP", "", "", name, "", took_effect, outcome)
        )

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


def _dsp_of(links: Sequence[PolledLink], plane: Plane) -> DspState:
    return next(link.planes[plane] for link in links if plane in link.planes)


def _is_closed(dsp: DspState) -> bool:
    return dsp.state is LoopState.CLOSED


async def _first_machine(
    config: Config, plane: Plane, store: AsyncStore, shape: tuple[int, int] | None
) -> RingPlane:
    """The configured one or, so that a bad file cannot keep the IOC down, the last one loaded.

    A file is bad, too, if the DSP's ring has the `shape` of the last matrix and not the file's.
    """

    async def last_loaded() -> RingPlane | None:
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
        if shape != machine.shape and (last := await last_loaded()) and last.shape == shape:
            log.warning(
                "%s is now %d x %d, unlike the DSP; starting with the matrix that was last loaded",
                *(machine.origin, *machine.shape),
            )
            return last
    for warning in machine.select()[1]:
        log.warning("%s: %s", plane.upper(), warning)
    return machine
