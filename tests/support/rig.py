"""An emulator and an IOC in processes of their own, driven through libca."""

import asyncio
import contextlib
import io
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import aioca
import pytest
from network import CA_PORTS, free_ports

from fofb_service.cli.fofb import main
from fofb_service.dsp import PlanePort
from fofb_service.dsp.link import MemoryLink
from fofb_service.dsp.link.mapped import map_words

BIN = Path(sys.executable).parent
EMULATE = BIN / "fofb", "emulate"
EMULATE_PATIENTLY = sys.executable, Path(__file__).with_name("emulate_patiently.py")
EMULATE_LAYOUT_1 = sys.executable, Path(__file__).with_name("emulate_layout_1.py")
PATIENCE_S = 60
WORK_S = 300
"""A put may compute, beside other tests. This is `commands.compute_s`."""
_numbers = itertools.count()


def run(*command, **options):
    """One of the project's commands, to its end."""
    program, *arguments = map(str, command)
    return subprocess.run([BIN / program, *arguments], capture_output=True, text=True, **options)


def fofb(*arguments):
    """The `fofb` command in this process, which saves starting Python. Its log is in `caplog`."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(list(map(str, arguments)))
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def need(present, reason):
    """Skip without it, except in CI, which provides it."""
    if not present:
        (pytest.fail if os.getenv("CI") else pytest.skip)(reason)


def need_a_namespace(unshare, *trial):
    """Skip, except in CI, unless the `trial` command works under this `unshare` command."""
    has_tools = shutil.which("ip") and shutil.which("unshare")
    works = has_tools and not subprocess.run([*unshare, *trial]).returncode
    need(works, "no network namespace can be made")


def readings(name, output):
    """The numbers that caproto-get printed for this PV, in their order."""
    return [float(value) for value in re.findall(rf"{name} +\[(.*)\]", output)]


def alive(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


async def until(condition, what="the condition"):
    """Wait until `condition`, a function or a coroutine function, gives something true."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        result = condition()
        if result := (await result if asyncio.iscoroutine(result) else result):
            return result
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)


class Rig:
    def __init__(self, folder, config, overrides=(), ca_port=CA_PORTS[0], emulate=EMULATE):
        folder.mkdir()
        self.folder, self.config, self.ca_port, self.emulate = folder, config, ca_port, emulate
        self.prefix, (self.stream_port,) = f"TEST{next(_numbers)}:", free_ports(1)
        self.state_dir, self.window = folder / "state", folder / "window"
        self.overrides = [
            f"prefix={self.prefix}",
            f"state_dir={self.state_dir}",
            f"dsp.window={self.window}",
            f"stream.port={self.stream_port}",
            "dsp.ramp_s=0.1",
            *overrides,
        ]
        self.processes = []

    def arguments(self, *more):
        return [self.config, *(f"--set={each}" for each in (*self.overrides, *more))]

    def spawn(self, *command, **environment):
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                stdout=file,
                stderr=subprocess.STDOUT,
                env=os.environ | {"EPICS_CA_SERVER_PORT": str(self.ca_port)} | environment,
            )
        process.log = log
        self.processes.append(process)
        return process

    async def await_log(self, process, text):
        def printed():
            ended = process.poll() is not None
            assert text in process.log.read_text() or not ended, process.log.read_text()
            return text in process.log.read_text()

        await until(printed, repr(text))
        return process

    async def start_emulator(self, *overrides, command=None):
        self.emulator = self.spawn(*(command or self.emulate), *self.arguments(*overrides))
        await self.await_log(self.emulator, "emulating")

    async def start_ioc(self, *overrides, command=("run",), **environment):
        aioca.purge_channel_caches()  # or libca would wait out its search's back-off
        arguments = self.arguments(*overrides)
        self.ioc = self.spawn(BIN / "fofb-ioc", *command, *arguments, **environment)
        await self.await_log(self.ioc, "serving")

    async def start(self, *overrides, **options):
        self.overrides += overrides
        await self.start_emulator()
        await self.start_ioc(**options)
        await self.await_value("Y:STATE", "Open")

    async def start_closed(self, *overrides, **options):
        await self.start(*overrides, **options)
        await self.load()
        await self.put("Y:LOOP", "Closed")

    async def load(self, plane="Y", **settings):
        for name, value in settings.items():
            await self.put(f"{plane}:{name.replace('_', ':')}", value)
        await self.put(f"{plane}:COMPUTE", 1)
        await self.put(f"{plane}:LOAD", 1)
        return await self.get(f"{plane}:GAINS_RBV")

    async def get(self, name):
        """An enum gives its label, and a long string its text."""
        name = self.prefix + name
        info = await aioca.cainfo(name, timeout=PATIENCE_S)
        datatype = {aioca.DBR_CHAR: aioca.DBR_CHAR_STR, aioca.DBR_ENUM: str}.get(info.datatype)
        return await aioca.caget(name, datatype, aioca.FORMAT_TIME, timeout=PATIENCE_S)

    async def put(self, name, value):
        name = self.prefix + name
        is_text = (await aioca.cainfo(name, timeout=PATIENCE_S)).datatype == aioca.DBR_CHAR
        datatype = aioca.DBR_CHAR_STR if is_text else str if isinstance(value, str) else float
        await aioca.caput(name, value, datatype, wait=True, timeout=WORK_S)

    async def refused(self, name, value, reason):
        with pytest.raises(aioca.CANothing):
            await self.put(name, value)
        assert reason in await self.get("MESSAGE")

    async def await_value(self, name, wanted):
        """`wanted` is a value, or a test of one."""
        seen = []

        async def arrived():
            seen[:] = [await self.get(name)]
            return wanted(seen[0]) if callable(wanted) else seen[0] == wanted

        try:
            await until(arrived)
        except AssertionError:
            pytest.fail(f"{name} is still {seen[0]!r}")
        return seen[0]

    async def await_average(self, plane, seconds):
        await self.await_value(f"{plane}:SPECTRA:FRAMES", lambda frames: frames >= seconds * 1e4)

    def dsp(self, plane="y"):
        """The window itself, behind the IOC's back."""
        with self.window.open("r+b") as file:
            words = map_words(file.fileno(), self.window.stat().st_size // 4)
        return PlanePort(MemoryLink(words), plane)

    def stop(self, process, how=signal.SIGTERM):
        process.send_signal(how)
        return process.wait(PATIENCE_S)

    def logs(self):
        return "".join(process.log.read_text() for process in self.processes)

    def close(self):
        aioca.purge_channel_caches()
        for process in self.processes:
            process.kill()
            process.wait()
        print(self.logs())
