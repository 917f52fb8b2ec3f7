"""The whole service: both planes, the store, the permit, the alarms and the shift schedule."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from typing import Self

from ..config import Config, Plane
from ..dsp import LoopState, OfflineError, Window
from ..errors import FofbError
from ..matrices import Ring, load_ring
from .adoption import Adoption
from .keeper import Keeper, StoreError
from .link import Link
from .plane import PlaneSupervisor
from .postmortem import PostMortems
from .schedule import Schedule
from .store import AuditEntry
from .watch import Watch
from .worker import Worker

log = logging.getLogger(__name__)

POLL_S = 0.05
STORE_CHECK_S = 1.0
PERMIT_GRACE_S = 5.0  # a restarted IOC leaves the loop alone while its permit first connects


class Supervisor:
    def __init__(self, watch: Watch, keeper: Keeper, window: Window, worker: Worker):
        self.watch, self.keeper = watch, keeper
        self.config = config = watch.config
        self.notices, self.schedule = watch.notices, Schedule(config.reload)
        self.post_mortems = PostMortems(config, watch.monitor)
        self.planes = {
            plane: PlaneSupervisor(
                config,
                plane,
                view,
                Link(window, plane, view.ring.shape, config.sample_rate_hz, view.source.restart),
                keeper,
                worker,
                lambda: self.no_permit,
            )
            for plane, view in watch.views.items()
        }
        self.no_permit = (
            f"no permit: {config.permit.pv} is not connected" if config.permit else None
        )
        self._permit_known_by = time.monotonic() + PERMIT_GRACE_S
        self.last_reload = "none yet"
        self._reload_failures: dict[Plane, tuple[str, float]] = {}
        self._adoptions: dict[Plane, Adoption] = {}

    @classmethod
    @asynccontextmanager
    async def start(cls, config: Config) -> AsyncIterator[Self]:
        """Claim the store and the window, and adopt what runs. Leaving never touches the loop."""
        async with AsyncExitStack() as stack:
            window = Window(config.dsp.window)
            stack.callback(window.close)
            with suppress(OfflineError):
                window.port("x")
            keeper = Keeper(config.state_dir)
            stack.callback(keeper.close)
            await keeper.check(thorough=True)
            rings = {plane: await _first_ring(config, plane, keeper) for plane in config.planes}
            watch = await stack.enter_async_context(Watch(config, rings, config.postmortem.seconds))
            self = cls(watch, keeper, window, stack.enter_context(closing(Worker())))
            await self._adopt()
            yield self

    async def run(self) -> None:
        """Everything that happens unasked."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.watch.run())
            tasks.create_task(self._watch_store())
            tasks.create_task(self._keep_schedule())
            for plane in self.planes.values():
                tasks.create_task(self._watch_dsp(plane, tasks))
                tasks.create_task(self._watch_gains(plane))
                tasks.create_task(self._enforce_permit(plane))

    def set_permit(self, refusal: str | None) -> None:
        """None grants the permit."""
        self.no_permit, self._permit_known_by = refusal and f"no permit: {refusal}", 0.0

    async def reload(self, who: str) -> str:
        """Each plane succeeds or fails by itself. The loop's state never changes."""
        outcomes = []
        for name, plane in self.planes.items():
            try:
                outcomes.append(f"{name.upper()}: {await plane.reload(who)}")
                self._reload_failures.pop(name, None)
            except FofbError as error:
                outcomes.append(f"{name.upper()}: reload refused, the gains stay: {error}")
                self._reload_failures[name] = outcomes[-1], time.time()
        outcome = "; ".join(outcomes)
        self.last_reload = f"{self.schedule.describe(time.time())} {outcome}"
        await self._save_reload()
        if self._reload_failures:
            raise FofbError(outcome)
        return outcome

    async def _save_reload(self) -> None:
        text = json.dumps({"outcome": self.last_reload, "failures": self._reload_failures})
        self.notices.alarm("reload", "; ".join(why for why, _ in self._reload_failures.values()))
        with suppress(StoreError):
            await self.keeper.call(lambda store: store.put("reload", text))

    def _recall_reload(self, text: str) -> None:
        record = json.loads(text)
        self.last_reload = str(record["outcome"])
        self._reload_failures = {
            plane: (why, float(when))
            for plane, (why, when) in record["failures"].items()
            if plane in self.planes
        }

    async def _adopt(self) -> None:
        await self.keeper.recall("reload", self._recall_reload)
        if self._reload_failures:
            await self._save_reload()
        for _ in range(25):  # long enough to see a sample counter move
            for plane in self.planes.values():
                plane.link.refresh()
            if all(plane.link.status for plane in self.planes.values()):
                break
            await asyncio.sleep(0.02)
        for name, plane in self.planes.items():
            await plane.recall()
            self._adoptions[name] = Adoption(plane, self.keeper)
            await self._step_adoption(plane)

    async def _step_adoption(self, plane: PlaneSupervisor) -> None:
        adoption, label = self._adoptions[plane.plane], plane.plane.upper()
        if news := await adoption.step():
            self.notices.say(f"{label}: {news}")
        self.notices.alarm(f"{plane.plane}.gains", adoption.fault and f"{label}: {adoption.fault}")

    async def _watch_gains(self, plane: PlaneSupervisor) -> None:
        while True:
            await self._step_adoption(plane)
            failure = self._reload_failures.get(plane.plane)
            if failure and plane.loaded_at > failure[1]:  # an operator has since dealt with it
                del self._reload_failures[plane.plane]
                await self._save_reload()
            await asyncio.sleep(POLL_S)

    async def _watch_dsp(self, plane: PlaneSupervisor, tasks: asyncio.TaskGroup) -> None:
        name, label, before = plane.plane, plane.plane.upper(), plane.link.status
        while True:
            plane.link.refresh()
            status, fault, trip = plane.link.status, plane.link.fault, plane.loop.trip
            self.notices.alarm(f"{name}.dsp", fault and f"{label}: {fault}")
            if status:
                self.notices.alarm(f"{name}.trip", trip and f"{label}: {trip}")
                if trip and before and status.trip != before.trip:
                    tasks.create_task(self.post_mortems.record(name, f"{label}: {trip}"))
                before = status
            await asyncio.sleep(POLL_S)

    async def _enforce_permit(self, plane: PlaneSupervisor) -> None:
        while True:
            refusal = self.no_permit if time.monotonic() > self._permit_known_by else None
            self.notices.alarm("permit", refusal)
            if refusal and plane.link.state in (LoopState.CLOSING, LoopState.CLOSED):
                name = f"{plane.plane.upper()}:LOOP"
                await self._unasked("permit", name, "Open", plane.loop.open(), f" ({refusal})")
            await asyncio.sleep(POLL_S)

    async def _watch_store(self) -> None:
        while True:
            unsaved = next(iter(self.post_mortems.faults.values()), None)
            self.notices.alarm("store", self.keeper.fault or unsaved)
            await asyncio.sleep(STORE_CHECK_S)
            await self.keeper.check()

    async def _keep_schedule(self) -> None:
        """Looks at the wall clock each second, as a long sleep would miss a step in it."""
        if not self.config.reload.times:
            return
        done = await self.keeper.recall("last_shift", float) or time.time()
        saved = None
        while True:
            if due := self.schedule.due(done, time.time()):
                done = due
                await self._unasked("schedule", "RELOAD", "1", self.reload("schedule"))
            if saved != done:
                with suppress(StoreError):
                    await self._save_shift(done)
                    saved = done
            await asyncio.sleep(1)

    async def _save_shift(self, done: float) -> None:
        await self.keeper.call(lambda store: store.put("last_shift", repr(done)))

    async def _unasked(
        self, who: str, name: str, value: str, command: Awaitable[str], why: str = ""
    ) -> None:
        """Run a command of the service's own, and report it like an operator's."""
        began = time.time()
        try:
            ok, outcome = True, await command + why
        except FofbError as error:
            ok, outcome = False, f"{error}{why}"
        self.notices.say(f"{name}: {outcome}", refused=not ok)
        await self.keeper.audit(AuditEntry(began, who, "", "", name, value, ok, outcome))


async def _first_ring(config: Config, plane: Plane, keeper: Keeper) -> Ring:
    """The configured ring or, so that a bad file cannot keep the IOC down, the last one loaded."""
    try:
        ring = load_ring(plane, config.planes[plane], for_hardware=True)
    except FofbError as error:
        loads = await keeper.call(lambda store: store.loads(plane, 1))
        if not loads:
            raise
        log.warning("%s; starting with the matrix that was last loaded", error)
        return (await keeper.call(lambda store: store.entry(plane, loads[0].id))).ring
    for warning in ring.select()[1]:
        log.warning("%s: %s", plane.upper(), warning)
    return ring
