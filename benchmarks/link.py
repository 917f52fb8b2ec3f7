"""The window over IPbus, on loopback: a load, and what a cut link does to the IOC."""

import asyncio
import time

import numpy as np
from ipbus_peers import BadNetwork
from network import free_ports

from .common import DIAMOND, Row, paper_sized, sized
from .service import read_times, rig_for

ROUNDS = sized(10, 1)


async def load_seconds(*window):
    """From the put to its completion, with the loop closed."""
    with rig_for(DIAMOND, *paper_sized(), *window) as rig:
        await rig.start_closed()
        times = []
        for _ in range(ROUNDS):
            began = time.monotonic()
            await rig.put("Y:LOAD", 1)
            times.append(time.monotonic() - began)
        return np.median(times)


async def cut_link(port):
    """The longest time to Offline, and the PV reads' times with the link up and with it cut."""
    with rig_for(DIAMOND, *paper_sized()) as rig, BadNetwork(port) as network:
        await rig.start_emulator(f"dsp.window=ipbus://127.0.0.1:{port}")
        await rig.start_ioc(f"dsp.window={network.url}")
        times, reads = [], (rig, "X:BW", 176, sized(1000, 20))
        for _ in range(sized(5, 1)):
            network.cut = False
            await rig.await_value("Y:STATE", "Open")
            network.cut, began = True, time.time()
            times.append((await rig.await_value("Y:STATE", "Offline")).timestamp - began)
        cut = await asyncio.to_thread(read_times, *reads)
        network.cut = False
        await rig.await_value("Y:STATE", "Open")
        return max(times), await asyncio.to_thread(read_times, *reads), cut


async def link():
    (port,) = free_ports(1)
    mapped, remote = (
        await load_seconds(),
        await load_seconds(f"dsp.window=ipbus://127.0.0.1:{port}"),
    )
    offline_s, up, cut = await cut_link(port)
    return [
        Row(
            "`LOAD` at 96 / 96 / 64 over IPbus, against a mapping",
            f"{remote:.2f} s",
            f"{mapped:.2f} s",
            f"{remote / mapped:.1f} ×",
            "at most 3 ×",
            remote <= 3 * mapped,
        ),
        Row(
            "From a cut link to Offline", f"{offline_s:.2f} s", "", "", "within 2 s", offline_s <= 2
        ),
        Row(
            "PV read (median / 99th percentile) with the link cut, against with it up",
            *("{:.2f} / {:.2f} ms".format(*each) for each in (cut, up)),
            f"{cut[0] / up[0]:.2f} ×",
        ),
    ]
