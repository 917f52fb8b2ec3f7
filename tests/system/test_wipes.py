"""The whole service, when something zeroes the window under both planes' closed loops."""

import numpy as np
import pytest
from ipbus_peers import Target

pytestmark = pytest.mark.long


@pytest.mark.parametrize("link", [pytest.param("mapping", marks=pytest.mark.exhaustive), "ipbus"])
async def test_both_loops_run_on_and_can_be_opened(rig, link):
    await rig.start_emulator()
    window = np.memmap(rig.window, np.uint32)
    with Target(window) as target:
        await rig.start_ioc(*[f"dsp.window={target.url}"] * (link == "ipbus"))
        gains = {}
        for plane in "XY":
            await rig.await_value(f"{plane}:STATE", "Open")
            gains[plane] = await rig.load(plane)
            await rig.put(f"{plane}:LOOP", "Closed")

        window[:] = 0
        for plane in "XY":
            await rig.await_log(rig.ioc, f"{plane}: the DSP's window was wiped")
        for plane in "XY":
            await rig.await_value(f"{plane}:ALARM:GAINS", "")
            await rig.await_value(f"{plane}:STATE", "Closed")
            assert await rig.get(f"{plane}:GAINS_RBV") == gains[plane]
            assert await rig.get(f"{plane}:ALARM:LOOP") == ""
            await rig.put(f"{plane}:LOOP", "Open")
            assert await rig.get(f"{plane}:STATE") == "Open"
        assert bool(target.requests) == (link == "ipbus")
