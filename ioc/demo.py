"""`fofb-ioc demo`: the emulator and the IOC together, on loopback, with throw-away state."""

import asyncio
import ctypes
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from fofb_service.config import PLANES, Config, load_config
from fofb_service.config.dsp import IpbusTarget
from fofb_service.config.service import AccessConfig
from fofb_service.dsp.stops import DISTURBANCE
from fofb_service.errors import FofbError
from fofb_service.machine import load_machines
from fofb_service.supervisor import Client, Operation, Supervisor

from .records import Records
from .server import Server, run_until_signal, serve_control

DEMO_CONFIG = Path(__file__).with_name("demo.toml")
LOOPBACK = "127.0.0.1"
LOOPBACK_ENVIRONMENT = {
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_ADDR_LIST": LOOPBACK,
    "EPICS_CA_NAME_SERVERS": "",
    "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
    "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    "EPICS_PVA_ADDR_LIST": LOOPBACK,
    "EPICS_PVAS_INTF_ADDR_LIST": LOOPBACK,
    "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_PVAS_BEACON_ADDR_LIST": LOOPBACK,
}
PR_SET_PDEATHSIG = 1
POLL_S = 0.05  # short beside the second or two that the emulator takes to start
FIRST_BPM_REQUEST = b"S1\n"  # in the FA archiver's protocol
POST_MORTEM_WAIT_S = 30
"""The tour waits up to this long for a trip's file, which takes under a second on an idle host."""


def run_demo(path: Path | None, overrides: list[str], pva: Server | None) -> None:
    """Run the emulator and the IOC on loopback until a signal stops them.

    A site's own configuration is safe here, as its window, store and archiver are not used.
    """
    path = path or DEMO_CONFIG
    given = load_config(path, overrides)
    load_machines(given, for_hardware=True)  # so that a mistake is reported once, not by both
    os.environ.update(LOOPBACK_ENVIRONMENT)
    os.environ.pop("EPICS_CAS_SERVER_PORT", None)  # the tour and the panel use the next
    ca_port = os.environ.setdefault("EPICS_CA_SERVER_PORT", str(free_port(5064)))
    with tempfile.TemporaryDirectory(prefix="fofb-demo-") as folder:
        state = {"state_dir": folder, "dsp.window": f"{folder}/amc540.window"}
        state |= {
            f"dsp.{p}.window": f"{folder}/{p}.window" for p in PLANES if getattr(given.dsp, p)
        }
        overrides = [
            *(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in state.items()),
            *overrides,
            f'stream.host="{LOOPBACK}"',
            f"stream.port={free_port(given.stream.port)}",
        ]
        config = load_config(path, overrides)
        for place in config.dsp.windows(config.planes):
            if isinstance(place.window, IpbusTarget) and not place.window.is_loopback:
                raise FofbError(f"the demo stays on loopback, so it will not use {place.window}")
        config = config.model_copy(update={"permit": None, "access": AccessConfig()})
        settings = (f"--set={override}" for override in overrides)
        with child("fofb_service", "emulate", str(path.absolute()), *settings) as emulator:
            run_until_signal(_serve(config, pva, emulator, ca_port))


async def _serve(
    config: Config, pva: Server | None, emulator: subprocess.Popen[bytes], ca_port: str
) -> None:
    # An IOC that started before the emulator would greet a newcomer with alarms.
    while not await _sends_frames(config.stream.port):
        await _wait_a_little_for(emulator)
    await serve_control(
        config,
        pva,
        prepare=lambda supervisor: _load_gains(supervisor, emulator),
        on_ready=lambda records: _print_what_to_try(records, ca_port),
    )


def free_port(preferred: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextmanager
def child(module: str, *arguments: str, **environment: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run a Python module as a child process during the block.

    The child has its own session, so Ctrl-C does not reach it first. It ends with this process,
    even on SIGKILL.
    """
    prctl = ctypes.CDLL(None).prctl
    with subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | environment,
        start_new_session=True,
        preexec_fn=lambda: prctl(PR_SET_PDEATHSIG, signal.SIGTERM),
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


async def _sends_frames(port: int) -> bool:
    try:
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        with closing(writer):
            writer.write(FIRST_BPM_REQUEST)
            await reader.readexactly(2)  # one byte accepts the request, and the frames follow
    except (OSError, asyncio.IncompleteReadError):
        return False
    return True


async def _wait_a_little_for(emulator: subprocess.Popen[bytes]) -> None:
    if emulator.poll() is not None:
        raise FofbError("the emulator could not start")
    await asyncio.sleep(POLL_S)


async def _load_gains(supervisor: Supervisor, emulator: subprocess.Popen[bytes]) -> None:
    for plane in supervisor.planes.values():
        await plane.candidate.compute(Operation("COMPUTE", Client("demo"), plane.name))
        while plane.dsp.status is None:
            await _wait_a_little_for(emulator)
            await plane.dsp.refresh()
        # If the load is refused, the operator can mend the settings through the PVs.
        load = Operation("LOAD", Client("demo"), plane.name)
        await supervisor.operations.perform(load, plane.candidate.load)


async def _print_what_to_try(records: Records, ca_port: str) -> None:
    """Print what to try, once the first of those commands has something to read."""
    with suppress(FofbError, TimeoutError):
        async with asyncio.timeout(10):
            for view in records.scope.monitoring.views.values():
                await view.await_current()
    records.refresh()
    print(_tour(records.config, ca_port), flush=True)


def _tour(config: Config, ca_port: str) -> str:
    def tool(name: str) -> str:
        path = Path(sys.executable).with_name(name)
        return shlex.quote(str(path) if path.exists() else name)

    plane = list(config.planes)[-1]
    # A put that gave up before the IOC does would let the next command overtake its work.
    get = f"{tool('caproto-get')} --no-repeater -w 10"
    put = f"{tool('caproto-put')} --no-repeater -c -w {config.commands.compute_s:g}"

    def pv(name: str) -> str:
        return shlex.quote(f"{config.prefix}{plane.upper()}:{name}")

    def press(*names: str) -> list[str]:
        return [f"{put} {pv(name)} 1" for name in names]

    motion = [f"sleep {2 + 2 / config.monitor.resolution_hz:g}", f"{get} {pv('IBM:MEAN')}"]
    steps = {
        "The demo is running on loopback, with the loop open. Paste these into another terminal.\n"
        "IBM:MEAN is the beam's motion in um. Read it, close the loop, and read it again:": [
            "export EPICS_CA_AUTO_ADDR_LIST=NO "
            f"EPICS_CA_ADDR_LIST={LOOPBACK} EPICS_CA_SERVER_PORT={ca_port}",
            f"{get} {pv('IBM:MEAN')}",
            f"{put} {pv('LOOP')} Closed",
            *motion,
        ]
    }
    if config.stream.corrector_first_id is not None:
        steps["Measure the ring, see how its devices differ, and adopt it as the model:"] = [
            *press("MEASURE:RESPONSE"),
            f"{get} {pv('MEASURE:PEAK')} {pv('MEASURE:DELAY')}",
            f"{get} -S {pv('MEASURE:SUSPECTS')}",
            *press("MEASURE:ADOPT"),
        ]
        steps["Tune the loop to that ring and to what shakes the beam, and load the gains:"] = [
            *press("TUNE"),
            f"{get} -S {pv('TUNE:RESULT')}",
            *press("LOAD"),
            *motion,
        ]
    rehearse = f"{tool('fofb')} rehearse --port {config.stream.port}"
    line_um = min(config.planes[plane].trip_um, 1e6)  # as an RMS, so its peaks are well past that
    steps["Rehearse a trip. Shake the beam, read the alarm and the advice, and draw trip.html:"] = [
        f"{rehearse} line --um {line_um:g}",
        f"for try in $(seq {POST_MORTEM_WAIT_S}); do",
        f"    sleep 1; file=$({get} -St {pv('POSTMORTEM')} | tr -d '\\0')",
        '    [ -z "$file" ] || break',
        "done",
        f"{get} -S {pv('ALARM:TRIP')} {pv('TRIP:ADVICE')}",
        f'{tool("fofb")} report "$file" -o trip.html',
    ]
    steps["Follow the advice. Stop the shaking, clear the trip, and close the loop again:"] = [
        f"{rehearse} end",
        *(f"{put} {pv(step.pv)} {step.value}" for step in DISTURBANCE.steps if step.pv),
        *motion,
    ]
    paragraphs = [text + "\n\n    " + "\n    ".join(lines) for text, lines in steps.items()]
    return "\n" + "\n\n".join([*paragraphs, "Ctrl-C stops the demo."]) + "\n"
