"""The script of a short shift, played on the emulator and the real IOC."""

import asyncio
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from caproto import CaprotoError, ChannelDouble, ChannelType
from caproto.asyncio.server import start_server
from caproto.threading.client import Context

from ioc.demo import LOOPBACK

BEAM_CURRENT, STORED_MA = "RING:CURRENT", 300.0
PATIENCE_S, RAMP_S = 120, 0.2
LINE_AT_S, LINE_HZ, FROZEN_BPM = 16, 73.4, 4
OVERRIDES = [
    # Quick averages, so that a minute holds enough of them.
    "monitor.average_s=2",
    "monitor.resolution_hz=2",
    f"dsp.ramp_s={RAMP_S}",
    f'permit={{pv="{BEAM_CURRENT}", threshold=10}}',
    'planes.x.on_bad_bpm="trip"',
    f'emulator.y.faults=[{{at_s={LINE_AT_S}, kind="line", device=3, hz={LINE_HZ}, um=1}}]',
    f'emulator.x.faults=[{{at_s=20, kind="frozen", device={FROZEN_BPM}, for_s=0.1}}]',
]


def serve_beam_current() -> None:
    """Until the process ends."""
    server = start_server({BEAM_CURRENT: ChannelDouble(value=STORED_MA)}, interfaces=[LOOPBACK])
    threading.Thread(target=asyncio.run, args=[server], daemon=True).start()


class Operator:
    def __init__(self, context: Context, prefix: str) -> None:
        self._context, self._prefix = context, prefix
        self.log: dict[str, float] = {}
        """When each thing happened."""

    def note(self, what: str) -> None:
        self.log[what] = time.time()
        print(time.strftime("%H:%M:%S"), what, flush=True)

    def put(self, name: str, value: float) -> None:
        if not self._pv(name).write([value], timeout=PATIENCE_S).status.success:
            why = bytes(self._pv("MESSAGE").read().data).partition(b"\0")[0].decode()
            raise SystemExit(why)

    def wait(self, name: str, state: str) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            if not (pv := self._pv(name)).connected:
                self._context.broadcaster.search_now()  # as a beacon would make it
            else:
                with suppress(CaprotoError):
                    if pv.read(data_type=ChannelType.STRING).data[0].decode() == state:
                        return
            time.sleep(0.05)
        raise SystemExit(f"{name} never became {state}")

    def _pv(self, name: str) -> Any:
        return self._context.get_pvs(name if name == BEAM_CURRENT else self._prefix + name)[0]


def play(operator: Operator, start_ioc: Callable[[], subprocess.Popen[bytes]]) -> None:
    put, wait, note = operator.put, operator.wait, operator.note
    ioc = start_ioc()
    wait("PERMIT", "Yes")
    for plane in "XY":
        wait(f"{plane}:STATE", "Open")
        put(f"{plane}:COMPUTE", 1)
        put(f"{plane}:LOAD", 1)
    note("Y is closed")  # its faults count from here
    put("Y:LOOP", 1)
    put("X:LOOP", 1)
    time.sleep(2)  # for spectra of the closed loop
    note("the shift starts")

    wait("X:STATE", "Tripped")
    note("X trips")
    time.sleep(5)
    put("X:RESET", 1)
    note("X is closed again")
    put("X:LOOP", 1)
    time.sleep(2)

    put("RELOAD", 1)
    note("the gains are reloaded")
    time.sleep(3 - time.time() % 1)  # the appliance gives the time of a loss in whole seconds
    ioc.kill()
    note("the IOC dies")
    time.sleep(2)
    start_ioc()
    wait("X:STATE", "Closed")
    note("the IOC is back")
    time.sleep(3)

    put("X:MEASURE:SECONDS", 5)
    note("a measurement starts")
    put("X:MEASURE:SENSITIVITY", 1)
    note("the measurement ends")
    time.sleep(6)

    put(BEAM_CURRENT, 0)
    wait("PERMIT", "No")
    note("the beam is lost")
    time.sleep(4)
    put(BEAM_CURRENT, STORED_MA)
    wait("PERMIT", "Yes")
    note("the beam is back")
    for plane in "XY":
        note(f"{plane} is closed on the new beam")
        put(f"{plane}:LOOP", 1)
    time.sleep(6)
    note("the shift ends")
