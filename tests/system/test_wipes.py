"""The whole service, when something zeroes the window under both planes' closed loops."""

import numpy as np
import pytest
from ipbus_peers import Onlooker
from network import free_ports

pytestmark = pytest.mark.long


@pytest.mark.parametrize("link", ["mapping", "ipbus"])
async def test_both_loops_run_on_and_can_be_opened(rig, link):
    (port,) = free_ports(1)
    await rig.start(*[f"dsp.window=ipbus://127.0.0.1:{port}"] * (link == "ipbus"))
    gains = {plane: await rig.load(plane) for plane in "XY"}
    for plane in "XY":
        await rig.put(f"{plane}:LOOP", "Closed")

    if link == "ipbus":
        total = Onlooker(port).port().areas.total_words
        for start in range(0, total, 255):
            Onlooker(port).write(start, *[0] * min(255, total - start))
    else:
        np.memmap(rig.window, np.uint32)[:] = 0
    for plane in "XY":
        await rig.await_log(rig.ioc, f"{plane}: the DSP's window was wiped")
    for plane in "XY":
        await rig.await_value(f"{plane}:ALARM:GAINS", "")
        await rig.await_value(f"{plane}:STATE", "Closed")
        assert await rig.get(f"{plane}:GAINS_RBV") == gains[plane]
        assert await rig.get(f"{plane}:ALARM:LOOP") == ""
        await rig.put(f"{plane}:LOOP", "Open")
        assert await rig.get(f"{plane}:STATE") == "Open"
