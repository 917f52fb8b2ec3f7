"""The supervisor, the real runtime and an emulated ring, all in one thread and in the beam's time.

Wherever the supervisor would wait, the ring runs instead, so a seed always gives the same history.
"""

import asyncio
import selectors
import sqlite3
import time
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack
from types import SimpleNamespace
from unittest import mock

import numpy as np

from fofb_service.dsp import LocalDsp, Room, driver
from fofb_service.dsp.link import LinkError, open_link
from fofb_service.dsp.native import LIBRARY
from fofb_service.emulator import PlaneEmulator, simulation, true_machine
from fofb_service.emulator.disturbance import EmulatedDisturbance
from fofb_service.emulator.process import next_frames
from fofb_service.errors import FofbError
from fofb_service.machine import load_machines
from fofb_service.monitor import Monitor
from fofb_service.stream import Run, StreamIds
from fofb_service.stream.server import BLOCK_FRAMES
from fofb_service.supervisor import Supervisor, service
from fofb_service.supervisor.gains import compute
from fofb_service.worker import Worker
from ioc.health import Health
from ioc.records import Client, Records
from ioc.table import Scope

BLOCK_S = BLOCK_FRAMES / 1e4
COMPUTE_S = 0.2
OPERATOR = Client("operator", "console", "127.0.0.1")
_analyse, _analyses, _disturbances = compute.analyse, {}, {}


def analyse_once(gains, machine, **options):
    """The gate is a pure function, and would take most of the time."""
    key = gains.id, machine.matrix_id, *options.items()
    if key not in _analyses:
        _analyses[key] = _analyse(gains, machine, **options)
    return _analyses[key]


def at_once(_, function, *arguments):
    """`Worker.submit`, with no thread."""
    future = Future()
    try:
        future.set_result(function(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


class RememberedDisturbance:
    """`EmulatedDisturbance`, block by block. Worlds with the same seed and ring share the work."""

    def __init__(self, settings, plane, true, model, recording):
        key = settings.model_dump_json(), true.matrix_id, model.matrix_id
        if key not in _disturbances:
            _disturbances.clear()
            _disturbances[key] = EmulatedDisturbance(settings, plane, true, model, recording), []
        (self._source, self._blocks), self._played = _disturbances[key], 0

    def __call__(self, samples):
        assert samples == BLOCK_FRAMES
        if self._played == len(self._blocks):
            self._blocks.append(self._source(samples))
        self._played += 1
        return self._blocks[self._played - 1]


class CuttableLink:
    """The world's link. A cut may fall between any two accesses, as it may between packets."""

    def __init__(self, world, link):
        self._world, self._link = world, link

    def __getattr__(self, name):
        return getattr(self._link, name)

    def transfer(self, *accesses):
        world = self._world
        if world.cut_at is None and not world.link_is_cut:
            return self._link.transfer(*accesses)
        found = []
        for access in accesses:
            if not world.link_is_cut:
                found += self._link.transfer(access)
                if world.cut_at and world.cut_at(access):
                    world.cut_at, world.cut_until = None, world.now + world.cut_s
            if world.link_is_cut:
                raise LinkError(f"the link to {self.name} is down: it is cut")
        return found


class InProcess:
    """COMPUTE's child, which takes some of the beam's time."""

    fault = None

    def __init__(self, _):
        pass

    async def run(self, function, *arguments):
        await asyncio.sleep(COMPUTE_S)
        return function(*arguments)

    def close(self):
        pass


class _Selector(selectors.SelectSelector):
    def __init__(self, wait):
        super().__init__()
        self._wait = wait

    def select(self, timeout=None):
        assert timeout is not None, "everything is waiting for something else"
        if timeout > 0:
            self._wait()
        return []


class World:
    """One plane, y. `on_block` is given each block of samples, just after it has been played."""

    def __init__(self, config, on_block, library):
        self.config, self._on_block, self.now = config, on_block, 1000.0
        self.model = load_machines(config)["y"]
        self._ids = StreamIds.of([self.model.shape], config.stream.corrector_first_id)
        self._window, self.supervisor, self._library = None, None, library
        self.dsp = self._boot()
        self.true = true_machine(config, "y", self.model)
        with mock.patch.object(simulation, "EmulatedDisturbance", RememberedDisturbance):
            self.ring = PlaneEmulator(self, "y", self.true, config.emulator, self.model)
        self.ring.start_faults()
        self.cut_at, self.cut_s, self.cut_until = None, 0.0, 0.0
        self._lock, self._locked_until, self._records, self._objection = None, 0.0, None, None
        self.loop, self._patches = (
            asyncio.SelectorEventLoop(_Selector(self.play_block)),
            ExitStack(),
        )
        connect, epoch = sqlite3.connect, time.time() - self.now
        for owner, name, stand_in in [
            (time, "monotonic", lambda: self.now),
            (time, "time", lambda: epoch + self.now),
            (driver, "time", SimpleNamespace(sleep=lambda _: self.play_block())),
            (Worker, "__init__", lambda *_: None),
            (Worker, "submit", at_once),
            (sqlite3, "connect", lambda path, **keys: connect(path, **keys | {"timeout": 0})),
            (service, "open_link", lambda *place: CuttableLink(self, open_link(*place))),
            (service, "ComputeProcess", InProcess),
            (compute, "analyse", analyse_once),
            (Monitor, "start", lambda monitor: setattr(monitor.client, "fault", None)),
            (Monitor, "stop", lambda _: None),
        ]:
            self._patches.enter_context(mock.patch.object(owner, name, stand_in))

    def __getattr__(self, name):
        """The ring's DSP is whichever started last."""
        return getattr(self.dsp, name)

    def _boot(self):
        def allocate(words):
            if self._window is None:
                self._window = np.memmap(self.config.dsp.window, np.uint32, "w+", shape=words)
            return np.asarray(self._window)

        rooms = {"y": Room.of(self.model)} if self._library is LIBRARY else None
        return LocalDsp({"y": self.model.shape}, 1e4, allocate, self._library, rooms)

    def restart_dsp(self):
        inhibited, self.dsp = self.dsp.port("y").status().inhibited, self._boot()
        self.dsp.inhibit("y", inhibited)

    @property
    def link_is_cut(self):
        return self.now < self.cut_until

    @property
    def ioc_sees_dsp(self):
        return bool(self.supervisor) and not self.link_is_cut

    @property
    def store_is_locked(self):
        return bool(self._lock)

    def cut_link(self, seconds, after=None):
        """Cut it now or, with `after`, once an access has been made for which that is true."""
        self.cut_at, self.cut_s = after, seconds
        if after is None:
            self.cut_until = self.now + seconds

    def lock_store(self, seconds):
        """As a backup would. The IOC is refused at once, where it would really wait for 2 s."""
        if not self._lock:
            self._lock = sqlite3.connect(self.config.state_dir / "fofb.sqlite")
            self._lock.execute("BEGIN EXCLUSIVE")
        self._locked_until = self.now + seconds

    def _unlock_store(self):
        if self._lock:
            self._lock = self._lock.close()

    def play_block(self):
        if self.now >= self._locked_until:
            self._unlock_store()
        block = self.ring.play(BLOCK_FRAMES)
        self.now += BLOCK_S
        if self.supervisor:
            played = SimpleNamespace(run=lambda _: (block.bpm_nm, block.out_ua))
            frames = next_frames({"y": played}, self._ids, 0)
            run = Run(frames, self.now, False, 1e4)
            self.supervisor.monitoring.monitor.history.add(run)
            self.supervisor.monitoring.monitor.planes["y"].feed(run)
        try:
            self._on_block(block)
        except AssertionError as error:  # raised here, the supervisor would take it for its own
            self._objection = self._objection or error

    def run(self, seconds):
        self.loop.run_until_complete(asyncio.sleep(seconds))
        if objection := self._objection:
            raise objection
        if self.supervisor and self._service.done():
            self._service.result()

    @property
    def records(self):
        if not self._records:
            self._records = Records(Scope(self.supervisor.monitoring, Health(), self.supervisor))
        return self._records

    def get(self, name):
        """A PV's value, or None while it is INVALID."""
        self.records.refresh()
        record = self.records.by_name[name]
        return None if record.severity == 3 else record.value

    def start_put(self, name, value):
        """Returns a task, which gives whether the put succeeded."""

        async def put():
            try:
                await self.records.put(self.records.by_name[name], value, OPERATOR)
            except FofbError:
                return False
            return True

        return self.loop.create_task(put())

    def put(self, name, value=1):
        return self.loop.run_until_complete(self.start_put(name, value))

    def start_ioc(self):
        self._ioc, self._records = AsyncExitStack(), None
        starting = self._ioc.enter_async_context(Supervisor.start(self.config))
        self.supervisor = self.loop.run_until_complete(starting)
        self._service = self.loop.create_task(self.supervisor.run())

    def kill_ioc(self):
        self.supervisor, tasks = None, asyncio.all_tasks(self.loop)
        for task in tasks:
            task.cancel()
        self.loop.run_until_complete(asyncio.wait(tasks))
        self.loop.run_until_complete(self._ioc.aclose())

    def close(self):
        self._on_block = lambda _: None
        with self._patches:
            if self.supervisor:
                self.kill_ioc()
            self._unlock_store()
            self.loop.close()
