"""The whole service: it starts the parts, and runs what happens unasked."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import Self

from ..config import Config, Plane
from ..dsp.link import open_link
from ..errors import FofbError
from ..machine.load import warn_of_bpm_order
from ..store import AsyncStore
from ..worker import DiskWorker
from .beam.watch import Watch
from .card import POLL_S, DspState, PolledLink
from .compute_process import ComputeProcess
from .context import Facilities, PlaneContext
from .loop.postmortem import PostMortems
from .monitoring import Monitoring
from .operation import Client, Operation, Resource
from .operations import Operations
from .permit import Permit
from .plane import PlaneSupervisor
from .shift_reload import ShiftReload
from .start import await_first_status, claim_link, first_machine

FILE_CHECK_S = 0.25
"""The time between checks of a candidate's matrix files, which show whether it is out of date."""
STORE_CHECK_S = 1.0
RETRY_S = 2.0
"""The pause before a plane that could not follow its DSP, for a failing store say, tries again."""


class Supervisor:
    def __init__(
        self, monitoring: Monitoring, shared: Facilities, links: Mapping[Plane, PolledLink]
    ) -> None:
        self.monitoring, self.annunciator = monitoring, monitoring.annunciator
        self.config = config = monitoring.config
        self.store, self.permit, self._process = shared.store, shared.permit, shared.process
        self.operations = Operations(self.annunciator, self.store)
        self.post_mortems = PostMortems(config, monitoring.monitor, shared.post_mortem_disk)
        self._links = list(dict.fromkeys(links.values()))
        self.planes: dict[Plane, PlaneSupervisor] = {}
        for name, view in monitoring.views.items():
            ring = *view.machine.shape, round(config.sample_rate_hz)
            dsp = DspState(links[name], name, ring, view.source.restart)
            queue = Resource(config.commands.wait_s + config.dsp.ramp_s)
            context = PlaneContext(config, name, view.machine, dsp, view, queue, shared)
            self.planes[name] = PlaneSupervisor(context)
        self.shift_reload = ShiftReload(
            config.reload, self.planes, self.store, self.operations, self.annunciator
        )

    @classmethod
    @asynccontextmanager
    async def start(cls, config: Config) -> AsyncIterator[Self]:
        """Claim the store and the windows, and take up what runs. Leaving never touches a loop."""
        async with AsyncExitStack() as stack:
            links: dict[Plane, PolledLink] = {}
            for place, planes in config.dsp.windows(config.planes).items():
                link = stack.enter_context(closing(PolledLink(open_link(place, planes), planes)))
                await claim_link(link)
                links |= dict.fromkeys(planes, link)
            shared = await _open_facilities(config, stack)
            machines = {p: await first_machine(config, p, shared, links[p]) for p in config.planes}
            warn_of_bpm_order(machines)
            monitoring = Monitoring(
                config, machines, config.postmortem.seconds, lambda p: links[p].is_closed(p)
            )
            await stack.enter_async_context(monitoring)
            for link in set(links.values()):
                await await_first_status(link)
            self = cls(monitoring, shared, links)
            stack.push_async_callback(self.operations.aclose)
            await self._restore_state()
            yield self

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.monitoring.run())
            for name, start in self._standing_tasks():
                tasks.create_task(self.monitoring.tasks.keep_running(name, start))

    def _standing_tasks(self) -> Iterator[tuple[str, Callable[[], Awaitable[None]]]]:
        """Yield the name and the coroutine function of each background task.

        Each has one job, so a task that hangs or fails takes no other job with it.
        """
        yield "the check of the store", self._check_store
        yield "the writing of the store", self._write_store
        yield "the reload's schedule", self.shift_reload.keep_schedule
        for link in self._links:
            yield f"the polling of {link.link.name}", link.keep_polling
            yield f"the record of trips on {link.link.name}", partial(self._record_trips, link)
        for name, plane in self.planes.items():
            its = f"{name.upper()}'s"
            yield f"{its} permit", partial(self._enforce_permit, plane)
            yield f"{its} correction limit", partial(self._enforce_correction_limit, plane)
            yield f"{its} alarms", partial(self._keep_alarms, plane)
            yield f"{its} check of the running gains", partial(self._follow_gains, plane)
            yield f"{its} check of the matrix files", partial(self._follow_files, plane)
            for watch in (plane.device_watch, plane.pause_watch, plane.timing_watch):
                yield f"{its} {watch.name}", partial(self._keep_watch, plane, watch)

    async def _restore_state(self) -> None:
        """Restore each plane's state and alarms before any client can connect.

        The standing tasks would do the same soon after.
        """
        for plane in self.planes.values():
            with suppress(FofbError, TimeoutError):  # an unanswered request is left to them too
                async with asyncio.timeout(self.config.commands.wait_s):
                    await self._follow(plane)
            self._show_alarms(plane)

    def _show_alarms(self, plane: PlaneSupervisor) -> None:
        for kind, cause in plane.observe().items():
            words = cause and f"{plane.name.upper()}: {cause}"
            self.annunciator.alarm(f"{plane.name}.{kind}", words)
        unsaved = next(iter(self.post_mortems.faults.values()), None)
        self.annunciator.alarm("store", self.store.fault or unsaved)
        self.annunciator.alarm("compute", self._process.fault)
        self.shift_reload.observe()

    async def _keep_alarms(self, plane: PlaneSupervisor) -> None:
        while True:
            await plane.dsp.next_poll()
            self._show_alarms(plane)

    async def _keep_watch(self, plane: PlaneSupervisor, watch: Watch) -> None:
        while True:
            await plane.dsp.next_poll()
            before = watch.alarm
            await watch.update(plane.snapshot())
            if watch.alarm != before:
                self._show_alarms(plane)

    async def _follow(self, plane: PlaneSupervisor) -> None:
        if news := await plane.follow():
            self.annunciator.say(f"{plane.name.upper()}: {news}")

    async def _follow_gains(self, plane: PlaneSupervisor) -> None:
        while True:
            try:
                await self._follow(plane)
            except FofbError:
                await asyncio.sleep(RETRY_S)
            await asyncio.sleep(POLL_S)

    async def _follow_files(self, plane: PlaneSupervisor) -> None:
        while True:
            with suppress(FofbError):  # LOAD looks for itself, and says that the disk hangs
                await plane.candidate.check_files()
            await asyncio.sleep(FILE_CHECK_S)

    async def _check_store(self) -> None:
        while True:
            await asyncio.sleep(STORE_CHECK_S)
            await self.store.check()

    async def _write_store(self) -> None:
        while True:
            await self.store.catch_up()
            await asyncio.sleep(POLL_S)

    async def _record_trips(self, link: PolledLink) -> None:
        """Record the stops of the link's planes, and save their post-mortems.

        The stream's history may drop a frame only once a later poll has been checked for a stop.
        """
        history = self.monitoring.monitor.history
        planes = [self.planes[name] for name in link.polls]
        async with asyncio.TaskGroup() as recordings:
            for plane in planes:
                recordings.create_task(self.post_mortems.recall(plane.context))
            while True:
                streamed = history.frames
                await link.next_poll()
                for plane in planes:
                    if seen := plane.trip_log.observe():
                        recording = self.post_mortems.record(
                            plane.context, seen, plane.running.last
                        )
                        recordings.create_task(recording)
                if link.online:
                    await asyncio.sleep(0)  # in which a new post-mortem begins its recording
                    history.release(link, streamed)

    async def _enforce_permit(self, plane: PlaneSupervisor) -> None:
        while True:
            refusal, status = self.permit.withdrawal, plane.dsp.status
            self.annunciator.alarm("permit", refusal)
            if refusal and status and (status.state.feedback or status.holding):
                operation = Operation("LOOP", Client("permit"), plane.name)
                work = partial(plane.loop.open_for_permit, refusal)
                await self.operations.perform(operation, work, "Open")
            await asyncio.sleep(POLL_S)

    async def _enforce_correction_limit(self, plane: PlaneSupervisor) -> None:
        while True:
            await plane.dsp.next_poll()
            if excess := plane.correction.observe():
                operation = Operation("LOOP", Client("correction_limit_um"), plane.name)
                await self.operations.perform(
                    operation, partial(plane.loop.stop_for, excess), "Stop"
                )


async def _open_facilities(config: Config, stack: AsyncExitStack) -> Facilities:
    """Make what the planes share. Leaving `stack` closes it."""
    wait_s = config.commands.wait_s
    store = stack.enter_context(closing(AsyncStore(config.state_dir, wait_s)))
    await store.check()
    stack.push_async_callback(store.settle)
    state_disk = DiskWorker(f"the disk under {config.state_dir}", wait_s)
    post_mortem_disk = DiskWorker(f"the disk under {config.state_dir}", wait_s)
    stack.callback(state_disk.drain)
    stack.callback(post_mortem_disk.drain)
    return Facilities(
        store,
        Permit(config.permit),
        stack.enter_context(closing(ComputeProcess(config.commands))),
        DiskWorker("the disk that holds the matrix file", wait_s),
        state_disk,
        post_mortem_disk,
        beam=Resource(),
    )
