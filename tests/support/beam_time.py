"""The supervisor, the real runtime and an emulated ring, all in one thread and in the beam's time.

Wherever the supervisor would wait, the ring runs instead, so a seed always gives the same history.
"""

import asyncio
import selectors
import time
from concurrent.futures import Future
from contextlib import AsyncExitStack, ExitStack
from types import SimpleNamespace
from unittest import mock

import numpy as np

from fofb_service.dsp import LocalDsp, driver
from fofb_service.emulator import PlaneEmulator, true_machine
from fofb_service.emulator.process import next_frames
from fofb_service.machine import load_machines
from fofb_service.monitor import Monitor
from fofb_service.store import async_store
from fofb_service.stream import Run, StreamIds
from fofb_service.stream.server import BLOCK_FRAMES
from fofb_service.supervisor import Supervisor, card, service
from fofb_service.supervisor.gains import compute

BLOCK_S = BLOCK_FRAMES / 1e4
COMPUTE_S = 0.2
_analyse, _analyses = compute.analyse, {}


def analyse_once(gains, machine, **options):
    """The gate is a pure function, and would take most of the time."""
    key = gains.id, machine.matrix_id, *options.items()
    if key not in _analyses:
        _analyses[key] = _analyse(gains, machine, **options)
    return _analyses[key]


class AtOnce:
    """An executor with no thread."""

    def __init__(self, *_):
        pass

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def shutdown(self, **_):
        pass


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


class _Loop(asyncio.SelectorEventLoop):
    def run_in_executor(self, _, function, *arguments):
        return asyncio.wrap_future(AtOnce().submit(function, *arguments), loop=self)


class World:
    """One plane, y. `on_block` is given each block of samples, just after it has been played."""

    def __init__(self, config, on_block, library):
        self.config, self._on_block, self.now = config, on_block, 1000.0
        self.model = load_machines(config)["y"]
        self._ids = StreamIds.of([self.model.shape], config.stream.corrector_first_id)
        self._window, self.supervisor, self._library = None, None, library
        self.dsp = self._boot()
        self.true = true_machine(config, "y", self.model)
        self.ring = PlaneEmulator(self, "y", self.true, config.emulator, self.model)
        self.ring.start_faults()
        self.loop, self._patches = _Loop(_Selector(self.play_block)), ExitStack()
        for owner, name, stand_in in [
            (time, "monotonic", lambda: self.now),
            (driver, "time", SimpleNamespace(sleep=lambda _: self.play_block())),
            (card, "ThreadPoolExecutor", AtOnce),
            (async_store, "ThreadPoolExecutor", AtOnce),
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

        return LocalDsp({"y": self.model.shape}, 1e4, allocate, self._library)

    def restart_dsp(self):
        inhibited, self.dsp = self.dsp.port("y").status().inhibited, self._boot()
        self.dsp.inhibit("y", inhibited)

    def play_block(self):
        block = self.ring.play(BLOCK_FRAMES)
        self.now += BLOCK_S
        if self.supervisor:
            played = SimpleNamespace(run=lambda _: (block.bpm_nm, block.out_ua))
            frames = next_frames({"y": played}, self._ids, 0)
            run = Run(frames, self.now, False, 1e4)
            self.supervisor.monitoring.monitor.planes["y"].feed(run)
        self._on_block(block)

    def run(self, seconds):
        self.loop.run_until_complete(asyncio.sleep(seconds))
        if self.supervisor and self._service.done():
            self._service.result()

    def start_ioc(self):
        self._ioc = AsyncExitStack()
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
            self.loop.close()
