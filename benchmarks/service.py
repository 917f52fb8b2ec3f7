"""The IOC as a whole, in its own process beside the emulator."""

import asyncio
import contextlib
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import caproto as ca
import numpy as np
from raw_client import RawClient
from rig import EMULATE, EMULATE_PATIENTLY, Rig
from rings import ROOT

from .common import DIAMOND, DIAMOND2, Row, paper_sized, sized

PANEL = "STATE IBM:MEAN ASD IBM ASD:SLOW ASD:FAST IBM:BPMS ORBIT GAINS PEAK"
SOAK_S = sized(1200, 2)
RELOAD_S = sized(10, 1)
READS = sized(4000, 40)


@contextlib.contextmanager
def rig_for(config, *overrides):
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(
            Path(folder) / "rig", config, overrides, emulate=sized(EMULATE, EMULATE_PATIENTLY)
        )
        try:
            yield rig
        finally:
            with contextlib.redirect_stdout(io.StringIO()):
                rig.close()


async def close_both(rig):
    for plane in "XY":
        await rig.load(plane)
        await rig.put(f"{plane}:LOOP", "Closed")


def read_times(rig, name, expected, count=READS):
    """Seconds from request to reply, for reads that arrive at random about 200 times a second."""
    times = []
    with RawClient(rig) as client:
        channel = client.channel(name)
        for pause in np.random.default_rng(0).uniform(0, 0.01, count):
            time.sleep(pause)
            request = channel.read()
            began = time.perf_counter()
            client.send(request)
            reply = client.expect(ca.ReadNotifyResponse)
            times.append(time.perf_counter() - began)
            assert reply.data[0] == expected
    return np.percentile(times, [50, 99]) * 1e3


async def reads():
    with rig_for(DIAMOND) as rig:
        bare = rig.spawn(sys.executable, ROOT / "tests" / "support" / "site_ioc.py", rig.prefix)
        await rig.await_log(bare, "ready")
        idle = read_times(rig, "CURRENT", 300)
    with rig_for(DIAMOND, *paper_sized(), "planes.x.bandwidth_hz=300", "limits.peak_db=9") as rig:
        await rig.start()
        await close_both(rig)
        names = ["HEARTBEAT", "MESSAGE", *(f"Y:{name}" for name in PANEL.split())]
        command = sys.executable, ROOT / "benchmarks" / "listeners.py", rig.ca_port, rig.prefix
        listeners = rig.spawn(*command, *names, PYTHONPATH=str(ROOT / "tests" / "support"))
        await rig.await_log(listeners, "listening")
        reader = asyncio.ensure_future(asyncio.to_thread(read_times, rig, "X:BW", 300))
        while not reader.done():
            await rig.put("Y:COMPUTE", 1)
        busy = await reader
        assert listeners.poll() is None and await rig.get("STREAM:LOST") == 0
    ratio = busy[1] / idle[1]
    what = "PV read (median / 99th percentile), streaming and computing, with 20 monitoring clients"
    cells = ("{:.2f} / {:.2f} ms".format(*each) for each in (busy, idle))
    return [Row(what, *cells, f"{ratio:.1f} ×", "within 10 ×", ratio <= 10)]


async def diamond2():
    with rig_for(sized(DIAMOND2, DIAMOND)) as rig:
        await rig.start()
        await rig.await_average("Y", 1.5)
        before = await rig.get("Y:IBM:MEAN")
        await close_both(rig)
        began = time.monotonic(), await rig.get("STREAM:FRAMES")
        await rig.await_average("Y", 1.5)
        speed = (await rig.get("STREAM:FRAMES") - began[1]) / 1e4 / (time.monotonic() - began[0])
        after, top_hz = await rig.get("Y:IBM:MEAN"), (await rig.get("FREQ"))[-1]
        assert await rig.get("STREAM:LOST") == 0 and after.severity == 0
    what = f"`model:diamond2` live, with spectra to {top_hz:g} Hz: IBM closed, and open"
    result = f"{speed:.3f} × real time"
    return [Row(what, f"{after:.2f} µm", f"{before:.2f} µm", result)]


async def soak():
    def usage_of(pid):
        status = Path(f"/proc/{pid}/status").read_text().split()
        ticks = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
        sizes = (int(status[status.index(key) + 1]) * 1024 / 1e6 for key in ("VmRSS:", "VmHWM:"))
        return np.array([sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), *sizes])

    def usage():
        """Of the IOC and its computing child together."""
        lists = Path(f"/proc/{rig.ioc.pid}/task").glob("*/children")
        (child,) = (pid for path in lists for pid in path.read_text().split())
        return time.monotonic(), *(usage_of(rig.ioc.pid) + usage_of(child))

    with rig_for(DIAMOND, *paper_sized()) as rig:
        await rig.start()
        await close_both(rig)
        await rig.await_average("Y", sized(10.5, 1))  # so that its memory has all been used
        samples, ids = [usage()], set()
        for reload in range(1, SOAK_S // RELOAD_S + 1):
            for plane in "XY":
                ids.add(await rig.load(plane, MU=1 + reload / 1000))
            await asyncio.sleep(samples[0][0] + RELOAD_S * reload - time.monotonic())
            samples.append(usage())
        lost, frames = await rig.get("STREAM:LOST"), await rig.get("STREAM:FRAMES")
        assert [await rig.get(f"{plane}:STATE") for plane in "XY"] == ["Closed"] * 2
    wall, cpu, resident, peak = np.array(samples).T
    share = (cpu[-1] - cpu[0]) / (wall[-1] - wall[0])
    early, late = np.median(resident[sized(12, 0) : 30]), np.median(resident[-18:])
    lead = f"Soak of {SOAK_S // 60} minutes, {len(ids)} loads:"
    return [
        Row(f"{lead} processor", f"{share:.2f} core", target="at most a third", met=share <= 1 / 3),
        Row(f"{lead} peak memory", f"{peak[-1]:.0f} MB", target="at most 500", met=peak[-1] <= 500),
        Row(
            f"{lead} memory in the last 3 minutes, against minutes 2 to 5",
            f"{late:.0f} MB",
            f"{early:.0f} MB",
            f"{late / early:.3f} ×",
            "flat",
            late < 1.02 * early,
        ),
        Row(f"{lead} frames lost", f"{lost:.0f} of {frames:.0f}", target="none", met=lost == 0),
    ]
