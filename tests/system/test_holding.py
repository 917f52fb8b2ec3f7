"""Holds, masks, ramped references and the hand-over, through the PVs; and a DSP of layout 1."""

import asyncio
import sys

import aioca
import numpy as np
import pytest
from beam import fault
from network import CA_PORTS, only_name_servers
from rig import BIN, EMULATE_LAYOUT_1, until
from rings import BPMS, CORRECTORS, ROOT

from fofb_service.dsp import LoopState

GUARDED = "planes.y.on_trip=hold", "planes.y.on_bad_bpm=mask", "planes.y.jump_um=10"


async def settled_means(rig):
    seen = [np.zeros(CORRECTORS)]

    async def steady():
        await asyncio.sleep(0.3)
        seen.append(await rig.get("Y:COR:MEAN"))
        return np.abs(seen[-1] - seen[-2]).max() < 0.005 * np.abs(seen[-1]).max()

    await until(steady)
    return seen[-1]


@pytest.mark.long
async def test_a_bad_bpm_a_hold_and_a_trip_keep_the_correction(rig):
    faults = (
        f"emulator.y.faults=[{fault('glitch', 0.2, 3, 50)}, {fault('frozen', 0.2, 5, for_s=0.1)}]"
    )
    await rig.start_closed(*GUARDED, "emulator.offset_um=300", "planes.y.capture_um=400", faults)
    assert (await rig.get("Y:DSP:LAYOUT"), await rig.get("Y:REF:PENDING")) == (3, 0)
    masked = await rig.await_value("Y:BPM:MASKED", "3,5")
    assert masked.severity == 1 and await rig.get("Y:STATE") == "Closed"
    await rig.await_value("Y:ALARM:BPM", "Y: masked: BPM 5 froze; BPM 3 jumped")
    await rig.put("Y:REF:CAPTURE", 1)
    assert (await rig.get("Y:REF") == 0).tolist() == [bpm in (2, 4) for bpm in range(BPMS)]
    await rig.put("Y:REF:UNDO", 1)
    await rig.put("Y:BPM:UNMASK", 1)
    assert "took back BPMs 3,5" in await rig.get("MESSAGE")
    await rig.await_value("ALARMS", "")

    # The magnets' mean currents cancel the distortion, and hold and trip both keep them.
    means = await settled_means(rig)
    response = np.load(rig.config.with_name("y.npy"))
    assert np.abs(1e3 * response @ means).max() == pytest.approx(300, rel=0.03)
    await rig.put("Y:HOLD", 1)
    state = await rig.get("Y:STATE")
    assert (state, state.severity, await rig.get("Y:LOOP_RBV")) == ("Held", 1, "Open")
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:COR:SETPOINT", [0] * 11 + [5.1])
    await rig.await_value("Y:STATE", "Tripped")
    await rig.put("Y:COR:SETPOINT", [0] * 12)
    await rig.put("Y:RESET", 1)
    assert "the currents are held" in await rig.get("MESSAGE")
    np.testing.assert_allclose(await settled_means(rig), means, atol=0.03 * np.abs(means).max())
    assert (await rig.get("Y:STATE"), await rig.get("Y:ALARM:LOOP")) == ("Held", "")

    await rig.put("Y:COR:OFF", "12")
    await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:COR:SETPOINT", [0] * 11 + [5.1])
    await rig.refused("Y:ROLLBACK", 1, "corrector 12 would join at or past")
    await rig.put("Y:REF", [600] * BPMS)
    assert (rig.dsp().status().pending_nm, await rig.get("Y:STATE")) == (0, "Closed")
    await rig.put("Y:HOLD", 1)
    await rig.put("Y:LOOP", "Open")
    await rig.await_value("Y:COR:MEAN", lambda amps: not amps.any())
    assert (await rig.get("Y:STATE"), await rig.get("ALARMS")) == ("Open", "")


@pytest.mark.long
async def test_hold_overtakes_a_close_and_the_permit_opens_what_is_held(rig):
    script = ROOT / "tests" / "support" / "site_ioc.py"
    current = rig.spawn(sys.executable, script, rig.prefix, EPICS_CA_SERVER_PORT=str(CA_PORTS[1]))
    await rig.await_log(current, "ready")
    permit = f'permit={{pv = "{rig.prefix}CURRENT", threshold = 10}}'
    await rig.start(*GUARDED, permit, "dsp.ramp_s=2", "emulator.offset_um=50")
    await rig.load()
    await rig.await_value("PERMIT", "Yes")
    closing = asyncio.create_task(rig.put("Y:LOOP", "Closed"))
    await rig.await_value("Y:RAMP", lambda per_cent: per_cent > 5)
    await rig.put("Y:HOLD", 1)
    with pytest.raises(aioca.CANothing):
        await closing
    # MESSAGE has only the last outcome, and HOLD's may have come since.
    assert "Y:LOOP failed: closing was overtaken by HOLD" in await rig.get("LOG")
    for trip in (False, True):
        if trip:
            await rig.put("CURRENT", 300)
            await rig.await_value("PERMIT", "Yes")
            await rig.put("Y:LOOP", "Closed")
            await rig.put("Y:COR:SETPOINT", [6] * 12)
        await rig.await_value("Y:STATE", "Tripped" if trip else "Held")
        assert rig.dsp().status().holding
        await rig.put("CURRENT", 0)
        await until(lambda: not rig.dsp().status().energised)
    assert await rig.get("Y:STATE") == "Tripped"


@pytest.mark.long
async def test_the_hand_over_client_and_the_rf_step(rig):
    np.save(dispersion := rig.folder / "eta.npy", np.linspace(-0.3, -0.1, BPMS))
    await rig.start_closed(
        f'planes.y.dispersion={{file = "{dispersion}", units = "um/Hz"}}',
        *("emulator.apply_setpoints=true", "emulator.vibration=0"),
        *(
            "emulator.rf_error_hz=40",
            f'planes.x.dispersion={{file = "{dispersion}", units = "um/Hz"}}',
        ),
    )
    before = await settled_means(rig)
    await rig.await_value("Y:RF:STEP", pytest.approx(-40, rel=0.02))
    magnets = f"--magnets={rig.prefix}Y:COR:SETPOINT"
    command = BIN / "fofb-ioc", "hand-over", *rig.arguments(), "--plane=y", magnets
    client = rig.spawn(*command, **only_name_servers(rig.ca_port))
    await rig.await_log(client, "handing over")
    await rig.await_value("Y:COR:MEAN", lambda a: np.abs(a).max() < 0.03 * np.abs(before).max())
    setpoints = await rig.get("Y:COR:SETPOINT")
    np.testing.assert_allclose(setpoints, before, atol=0.1 * np.abs(before).max())
    await rig.await_value("Y:RF:STEP", pytest.approx(-40, rel=0.05))
    await rig.put("Y:HOLD", 1)
    await rig.await_log(client, "waiting: the loop is Held")
    assert rig.stop(client) == 0


@pytest.mark.exhaustive
async def test_the_hand_over_client_moves_a_sites_magnets_and_rf_only_if_the_ioc_is_told(rig):
    np.save(eta := rig.folder / "eta.npy", np.linspace(-0.3, -0.1, BPMS))
    dispersions = (f'planes.{p}.dispersion={{file = "{eta}", units = "um/Hz"}}' for p in "xy")
    await rig.start_closed(*dispersions, "emulator.vibration=0", "emulator.rf_error_hz=40")
    means = await settled_means(rig)
    script, port = ROOT / "tests" / "support" / "site_ioc.py", str(CA_PORTS[1])
    site = rig.spawn(sys.executable, script, rig.prefix, EPICS_CA_SERVER_PORT=port)
    await rig.await_log(site, "ready")
    rig.stop(rig.ioc)
    await rig.start_ioc('access.writers=[{address="127.0.0.1", users=["x"]}]')
    names = f"--magnets={rig.prefix}MAGNETS", f"--rf={rig.prefix}RF"
    client = rig.spawn(BIN / "fofb-ioc", "hand-over", *rig.arguments(), "--plane=y", *names)
    await rig.await_log(client, "Y:COR:SETPOINT refused the write")
    assert not (await rig.get("MAGNETS")).any() and await rig.get("RF") == 5e8
    assert rig.stop(client) == 0

    rig.stop(rig.ioc)
    await rig.start_ioc()
    client = rig.spawn(BIN / "fofb-ioc", "hand-over", *rig.arguments(), "--plane=y", *names)
    await rig.await_value("RF", lambda hz: hz < 5e8 - 3)
    await rig.put("Y:HOLD", 1)
    await rig.await_log(client, "waiting: the loop is Held")
    magnets = await rig.get("MAGNETS")
    np.testing.assert_allclose(await rig.get("Y:COR:SETPOINT"), magnets, atol=1e-6)
    assert np.corrcoef(magnets[:8], means[:8])[0, 1] > 0.95


@pytest.mark.long
async def test_the_ioc_adopts_loads_and_opens_a_layout_1_runtime(rig):
    rig.overrides += GUARDED
    await rig.start_emulator("emulator.offset_um=50", command=EMULATE_LAYOUT_1)
    await rig.start_ioc()
    first = await rig.load()
    await rig.put("Y:LOOP", "Closed")
    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.await_value("Y:GAINS_RBV", first)
    assert (await rig.get("Y:DSP:LAYOUT"), await rig.get("Y:STATE")) == (1, "Closed")
    assert await rig.load(MU=2) != first and await rig.get("Y:MU_RBV") == 2
    assert 'layout 1, which ignores on_trip = "hold"' in await rig.get("Y:ALARM:FIRMWARE")
    assert await rig.get("X:ALARM:FIRMWARE") == ""

    response = np.load(rig.config.with_name("y.npy"))
    await rig.await_value("Y:COR:MEAN", lambda a: 45 < np.abs(1e3 * response @ a).max() < 55)
    await rig.put("Y:REF", [60] * BPMS)
    await rig.refused("Y:REF", [140] * BPMS, "(window layout 1) cannot ramp it")
    await rig.refused("Y:HOLD", 1, "layout 1, so it cannot hold the currents")
    await rig.refused("Y:BPM:UNMASK", 1, "layout 1, so it cannot mask")
    await rig.put("Y:BPM:OFF", "2")
    await rig.put("Y:COMPUTE", 1)
    await rig.refused("Y:LOAD", 1, "needs the loop open")
    assert rig.dsp().status().state is LoopState.CLOSED
    await rig.put("Y:LOOP", "Open")
    await rig.put("Y:LOAD", 1)
    assert rig.dsp().status().state is LoopState.OPEN
