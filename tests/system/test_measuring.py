"""The MEASURE PVs, on an emulator whose ring the IOC is not told about."""

import asyncio
import json
import re
import signal
from pathlib import Path

import aioca
import numpy as np
import pytest
from archiver import Network
from measuring import OTHER_RING, true_matrix
from rig import EMULATE_LAYOUT_1, fofb, until

from fofb_service.config import load_config
from fofb_service.dsp import ExcitationState, LoopState
from fofb_service.emulator import true_machine


async def excited(rig, longer_than=0):
    """Wait until the DSP plays an excitation of over this many samples."""

    def playing():
        now = rig.dsp().status().excitation
        return now and now.state is ExcitationState.RUNNING and now.planned > longer_than

    await until(playing, "the excitation")


async def cut_short(rig, action, cause):
    measuring = asyncio.create_task(rig.put("Y:MEASURE:RESPONSE", 1))
    await excited(rig)
    await action()
    with pytest.raises(aioca.CANothing):
        await measuring
    assert rig.dsp().status().excitation.state is not ExcitationState.RUNNING
    assert await rig.get("Y:MEASURE:PROGRESS") == 0
    await until(lambda: cause in rig.ioc.log.read_text(), cause)


@pytest.mark.long
async def test_a_miswired_ring_is_measured_open_adopted_and_closed(rig, small_config, tmp_path):
    def miswire(R):
        R[:, 1] *= -1
        R[:, 9] = 0
        R[6] *= -1
        R[[2, 3]] = R[[3, 2]]

    keys = *OTHER_RING, true_matrix(small_config, tmp_path, miswire)
    await rig.start_emulator(*keys)
    await rig.start_ioc()
    await rig.await_value("Y:STATE", "Open")
    await rig.refused("Y:MEASURE:ADOPT", 1, "MEASURE:RESPONSE first")
    await rig.refused("Y:MEASURE:SENSITIVITY", 1, "needs the loop closed")
    await rig.put("Y:MEASURE:SECONDS", 2)
    await rig.put("Y:MEASURE:RESPONSE", 1)
    assert await rig.get("Y:MEASURE:SUSPECTS") == (
        "corrector 2 reversed; corrector 10 dead; BPM 7 reversed; BPMs 3 and 4 swapped"
    )
    assert await rig.get("Y:MEASURE:PROGRESS") == 100
    assert await rig.get("Y:MEASURE:DELAY") == pytest.approx(10.4, abs=0.2)
    assert await rig.get("Y:MEASURE:SLOW_HZ") == pytest.approx(420, rel=0.05)
    assert await rig.get("Y:MEASURE:FAST_HZ") == pytest.approx(810, rel=0.05)
    path = Path(await rig.get("Y:MEASURE:FILE"))
    true = true_machine(load_config(small_config, keys), "y").response
    assert np.linalg.norm(np.load(path)["y"] - true) < 0.01 * np.linalg.norm(true)
    analysed = json.loads(fofb("analyse", small_config, "--json", "--plant", path).stdout)
    assert not analysed["y"]["stable"]

    await rig.put("Y:MEASURE:ADOPT", 1)
    await rig.load()
    assert await rig.get("Y:MEASURE:ADOPTED_RBV") == path.name
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:MEASURE:SECONDS", 30)
    await cut_short(rig, lambda: rig.put("Y:MEASURE:STOP", 1), "stopped by MEASURE:STOP")
    assert await rig.get("Y:STATE") == "Closed" and await rig.get("Y:MEASURE:FILE") == str(path)


@pytest.mark.long
async def test_an_adopted_machine_survives_a_restart_and_the_reload_and_rolls_back(rig):
    await rig.start_closed(*OTHER_RING)
    before = await rig.get("Y:GAINS_RBV")
    await rig.put("Y:MEASURE:SECONDS", 6)
    await rig.put("Y:MODE", 2)
    await rig.put("Y:MEASURE:SENSITIVITY", 1)
    hz, S, model = [await rig.get(f"Y:MEASURE:{name}") for name in ("FREQ", "S", "S:MODEL")]
    assert (hz[0], hz.max(), hz[-1]) == (2, 1000, 0) and np.abs(S - model)[hz > 100].max() > 0.5

    await rig.put("Y:MEASURE:SECONDS", 2)
    await rig.put("Y:MEASURE:RESPONSE", 1)
    assert 2 < await rig.get("Y:MEASURE:CHANGE") < 8 and not await rig.get("Y:MEASURE:SUSPECTS")
    await rig.put("Y:COMPUTE", 1)
    await rig.put("Y:MEASURE:ADOPT", 1)
    assert await rig.get("Y:GATE") == "Outdated"
    after, path = await rig.load(), await rig.get("Y:MEASURE:FILE")
    assert after != before
    await rig.put("Y:MEASURE:SECONDS", 6)
    await rig.put("Y:MEASURE:SENSITIVITY", 1)
    hz, S, model, bar = [
        await rig.get(f"Y:MEASURE:{name}") for name in ("FREQ", "S", "S:MODEL", "S:ERROR")
    ]
    assert (np.abs(S - model) < 2 * bar + 0.1).all() and np.median(bar[hz > 0]) < 0.5

    rig.stop(rig.ioc, signal.SIGKILL)
    await rig.start_ioc()
    await rig.await_value("Y:STATE", "Closed")
    assert await rig.get("Y:MEASURE:FILE") == path and await rig.get("Y:MEASURE:SECONDS") == 6
    assert np.array_equal(await rig.get("Y:MEASURE:S"), S)
    await rig.put("Y:COMPUTE", 1)
    await rig.put("RELOAD", 1)
    assert await rig.get("Y:GAINS") == await rig.get("Y:GAINS_RBV") == after
    await rig.put("Y:ROLLBACK", 1)
    await rig.put("RELOAD", 1)
    assert await rig.get("Y:GAINS_RBV") == before and await rig.get("Y:STATE") == "Closed"
    await rig.put("Y:RESTORE", after)

    await rig.refused("Y:MEASURE:ADOPTED", "../fofb.sqlite", "is not the name of a result")
    Path(path).unlink()
    await rig.refused("RELOAD", 1, "cannot read")
    assert await rig.get("Y:GAINS_RBV") == after
    await rig.put("Y:MEASURE:ADOPTED", "")
    assert await rig.load() == before


@pytest.mark.long
async def test_whatever_cuts_a_measurement_short_leaves_no_result(rig):
    await rig.start_closed()
    await rig.put("Y:MEASURE:SECONDS", 60)

    async def interfere():
        await rig.refused("Y:MEASURE:SENSITIVITY", 1, "already under way")
        await rig.load(BW=120)

    async def saturate():
        await rig.put("Y:COR:SETPOINT", np.where(np.arange(12) == 2, 4.99999, 0))

    await cut_short(rig, interfere, "other gains were loaded")
    await cut_short(rig, lambda: rig.put("Y:LOOP", "Open"), "ended by Open")
    await cut_short(rig, lambda: rig.put("Y:LOOP", "Open"), "ended by Open")
    await cut_short(rig, saturate, "corrector 3 saturated")
    await rig.refused("Y:MEASURE:RESPONSE", 1, "corrector 3 has only 0.01 mA of headroom")
    assert not await rig.get("Y:MEASURE:FILE") and not (rig.state_dir / "measurements").exists()

    rig.stop(rig.ioc)
    await rig.start_ioc("stream.corrector_first_id=150")
    await rig.await_value("Y:STATE", "Open")
    await rig.put("Y:COR:SETPOINT", np.zeros(12))
    await rig.put("Y:MEASURE:SECONDS", 2)
    await rig.refused("Y:MEASURE:RESPONSE", 1, "the stream carries no corrector values")


@pytest.mark.long
async def test_a_killed_ioc_leaves_the_loop_closed_and_the_beam_quiet(rig):
    await rig.start_closed(*OTHER_RING)
    await rig.put("Y:MEASURE:SECONDS", 4)
    await aioca.caput(f"{rig.prefix}Y:MEASURE:RESPONSE", 1)
    await excited(rig, longer_than=20_000)
    rig.stop(rig.ioc, signal.SIGKILL)
    planned = rig.dsp().status().excitation.planned
    await until(lambda: rig.dsp().status().excitation.state is not ExcitationState.RUNNING)
    status = rig.dsp().status()
    # It is so short that either its length or its lease may end it.
    assert status.excitation.state in (ExcitationState.FINISHED, ExcitationState.LEASE_ENDED)
    assert status.state is LoopState.CLOSED and status.excitation.played <= planned < 40_000
    await rig.start_ioc()
    await rig.await_average("Y", 1)
    assert await rig.get("Y:IBM:MEAN") < 0.5 and not await rig.get("Y:MEASURE:FILE")


@pytest.mark.long
async def test_a_hold_a_trip_and_a_broken_stream(rig):
    await rig.start_emulator("emulator.apply_setpoints=true", "emulator.offset_um=20")
    with Network(rig.stream_port) as network:
        await rig.start_ioc(f"stream.port={network.port}")
        await rig.load()
        await rig.put("Y:LOOP", "Closed")
        await rig.put("Y:MEASURE:SECONDS", 60)
        await cut_short(rig, lambda: rig.put("Y:HOLD", 1), "ended by HOLD")

        async def stall():
            with network.stalled():
                await rig.await_value("ALARM:STREAM", bool)
                await asyncio.sleep(0.5)

        await cut_short(rig, stall, "MEASURE:RESPONSE failed: ")
        await until(lambda: re.search("failed: .*(has a gap|no stream)", rig.logs()))
        await rig.put("Y:MEASURE:SECONDS", 2)
        await rig.put("Y:MEASURE:RESPONSE", 1)
        assert await rig.get("Y:MEASURE:CHANGE") < 0.5 and await rig.get("Y:STATE") == "Held"

        await rig.put("Y:LOOP", "Closed")
        await rig.put("Y:MEASURE:SECONDS", 60)
        kick = np.where(np.arange(12) == 2, 4.0, 0)
        await cut_short(rig, lambda: rig.put("Y:COR:SETPOINT", kick), "RESPONSE failed")
        await rig.await_value("Y:STATE", "Tripped")
        await rig.refused("Y:MEASURE:RESPONSE", 1, "RESET first")


@pytest.mark.long
async def test_what_cannot_measure_says_why(rig, small_config):
    await rig.start_emulator(command=EMULATE_LAYOUT_1)
    small_config.write_text(small_config.read_text().replace("corrector_first_id = 100", ""))
    await rig.start_ioc()
    await rig.await_value("Y:STATE", "Open")
    await rig.refused("Y:MEASURE:RESPONSE", 1, "has window layout 1, so it cannot excite the beam")
    rig.stop(rig.emulator)
    await rig.await_value("Y:STATE", "Offline")
    await rig.start_emulator()
    await rig.await_value("Y:STATE", "Open")
    await rig.refused("Y:MEASURE:RESPONSE", 1, "stream.corrector_first_id is not set")


@pytest.mark.long
async def test_a_ring_whose_devices_differ_is_measured_tuned_and_kept_over_a_restart(rig):
    await rig.start_closed("emulator.realism=true", "emulator.thick_share=0.2")
    assert (await rig.get("Y:MEASURE:PEAK")).severity == 3
    for plane in "XY":
        await rig.put(f"{plane}:MEASURE:SECONDS", 3)

    # Asked for together, the planes take turns.
    both = asyncio.gather(*(rig.put(f"{plane}:MEASURE:RESPONSE", 1) for plane in "XY"))
    seen = set()
    while not both.done():
        seen.add(tuple(rig.dsp(plane).status().exciting for plane in "xy"))
        await asyncio.sleep(0.05)
    await both
    assert seen == {(False, False), (True, False), (False, True)}

    assert await rig.get("Y:MEASURE:SUSPECTS") == "corrector 2 slow; corrector 12 slow"
    assert np.flatnonzero(await rig.get("Y:MEASURE:COR_HZ") < 120).tolist() == [1, 11]
    assert re.fullmatch(r"[\d-]{10} [\d:]{8} UTC", await rig.get("Y:MEASURE:TIME"))
    before = await rig.get("Y:MEASURE:PEAK")
    assert before > await rig.get("Y:PEAK") + 0.5

    for command in ("MEASURE:ADOPT", "TUNE", "LOAD"):
        await rig.put(f"Y:{command}", 1)
    assert "without the slow corrector 12" in await rig.get("Y:TUNE:RESULT")
    after, gains = await rig.get("Y:PEAK"), await rig.get("Y:GAINS_RBV")
    assert after < before and await rig.get("Y:STATE") == "Closed"

    rig.stop(rig.ioc)
    await rig.start_ioc()
    await rig.await_value("Y:MEASURE:PEAK", after)
    await rig.put("RELOAD", 1)
    assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (gains, "Closed")
    await rig.put("Y:ROLLBACK", 1)
    await rig.await_value("Y:MEASURE:PEAK", before)
