"""A command does what it says, when it is given, or never."""

import os
import signal
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aioca
import numpy as np
import pytest
from rig import alive, until
from rings import BPMS

from fofb_service.dsp import LoopState

QUICK = "monitor.resolution_hz=10", "monitor.update_s=0.2", "monitor.average_s=1"


@pytest.mark.long
async def test_a_stuck_computation_is_stopped_and_what_waits_behind_it_expires(rig):
    await rig.start("commands.stall_s=2")
    await rig.load()
    gains = await rig.load(MU=2)
    lists = Path(f"/proc/{rig.ioc.pid}/task").glob("*/children")
    (child,) = (int(pid) for path in lists for pid in path.read_text().split())
    os.kill(child, signal.SIGSTOP)
    puts = {f"{rig.prefix}Y:{name}": 1 for name in ("COMPUTE", "RESET", "ROLLBACK", "LOOP")}
    await aioca.connect(list(puts))
    outcomes = await aioca.caput(list(puts), 1, wait=True, timeout=60, throw=False)
    assert [outcome.errorcode for outcome in outcomes] == [160] * 4  # ECA_PUTFAIL
    assert "made no progress for 2 s" in await rig.await_value("ALARM:COMPUTE", bool)
    await until(lambda: not alive(child))
    await rig.put("Y:COMPUTE", 1)
    await rig.await_value("ALARMS", "")
    assert (await rig.get("Y:GAINS_RBV"), await rig.get("Y:STATE")) == (gains, "Open")


@pytest.mark.long
async def test_what_a_paused_dsp_was_refused_never_happens(rig):
    await rig.start_closed()
    await rig.put("Y:MU", 2)
    await rig.put("Y:COMPUTE", 1)
    before = rig.dsp().status()
    for name, value in [("Y:REF", [60] * BPMS), ("Y:LOAD", 1)]:
        rig.emulator.send_signal(signal.SIGSTOP)
        with pytest.raises(aioca.CANothing):
            await rig.put(name, value)
        rig.emulator.send_signal(signal.SIGCONT)
        woke = rig.dsp().status().sample
        await until(lambda woke=woke: rig.dsp().status().sample > woke + 5000)
        await rig.await_value("Y:STATE", "Closed")
        assert rig.dsp().status().crc == before.crc
    assert not (await rig.get("Y:REF")).any() and await rig.get("Y:MU_RBV") == 0.5


@pytest.mark.long
async def test_the_loop_opens_whatever_has_become_of_the_matrix(rig, tmp_path):
    await rig.start_closed()
    rig.stop(rig.ioc)
    np.save(tmp_path / "y.npy", np.load(tmp_path / "y.npy")[:7])
    await rig.start_ioc()
    assert await rig.get("Y:STATE") == "Closed"
    await rig.refused("Y:COMPUTE", 1, "is now 7 x 12")
    for state in ("Open", "Closed"):
        await rig.put("Y:LOOP", state)

    # Without its store, the IOC has only the bad file. The permit still opens the loop.
    rig.stop(rig.ioc)
    permit = f'permit={{pv = "{rig.prefix}ABSENT", threshold = 1}}'
    await rig.start_ioc(f"state_dir={tmp_path}/other", permit)
    assert "the DSP has 8 BPMs" in await rig.await_value("Y:ALARM:DSP", bool)
    await rig.await_value("Y:STATE", "Open")
    assert rig.dsp().status().state is LoopState.OPEN
    await rig.put("Y:LOOP", "Open")


@pytest.mark.long
async def test_edited_limits_count_only_once_they_run(rig):
    await rig.start(*QUICK, "emulator.offset_um=30")
    await rig.put("Y:BPM:OFF", "3")
    await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:COR:SETPOINT", [0, 2.5] + [0] * 10)
    rig.stop(rig.ioc)
    edits = "corrector_limit_amps=2", "trip_um=1000", "bpms=1-7"
    await rig.start_ioc(*(f"planes.y.{edit}" for edit in edits))
    assert await rig.get("Y:BPM:OFF") == "3"
    await rig.put("Y:REF", [4] * BPMS)
    before = rig.dsp().status()
    assert rig.dsp().read_bank(before).protection.trip_nm == 145_000
    await rig.refused("RELOAD", 1, "corrector_limit_amps has been lowered, and corrector 2 may")
    assert (rig.dsp().status().crc, await rig.get("Y:STATE")) == (before.crc, "Closed")
    await rig.put("Y:COR:SETPOINT", [1] * 12)
    await rig.put("RELOAD", 1)
    assert rig.dsp().status().crc != before.crc and await rig.get("Y:STATE") == "Closed"


@pytest.mark.long
async def test_a_capture_needs_beam_and_can_be_undone(rig):
    await rig.start_emulator("emulator.vibration=0", "emulator.bpm_noise_um=0")
    await rig.start_ioc(*QUICK)
    await rig.await_value("Y:STATE", "Open")
    await rig.put("Y:REF", np.arange(BPMS))

    async def ring_becomes(override):
        rig.stop(rig.emulator)
        await rig.await_value("ALARM:STREAM", lambda text: "FA archiver" in text)
        await rig.start_emulator(override)
        await rig.await_value("ALARMS", "")

    await rig.await_value("STREAM:FRAMES", bool)
    await rig.refused("Y:REF:CAPTURE", 1, "there may be no beam: BPMs 1-8 gave only zeros")
    await ring_becomes("emulator.bpm_noise_um=2000")
    await rig.refused("Y:REF:CAPTURE", 1, "there may be no beam: BPMs 1-8 gave values over 290")
    await rig.refused("Y:REF:UNDO", 1, "no capture to undo")
    await ring_becomes("emulator.offset_um=50")
    for _ in range(2):
        await rig.put("Y:REF:CAPTURE", 1)
    rig.stop(rig.ioc, signal.SIGKILL)
    await rig.start_ioc()
    await rig.put("Y:REF:UNDO", 1)
    assert np.abs(await rig.get("Y:REF")).max() == pytest.approx(50, abs=5)
    await rig.put("Y:REF:UNDO", 1)
    assert (await rig.get("Y:REF")).tolist() == list(range(BPMS))


@pytest.mark.long
async def test_reloads_go_on_after_the_clock_was_a_year_ahead(rig):
    await rig.start_ioc()
    rig.stop(rig.ioc)
    with closing(sqlite3.connect(rig.state_dir / "fofb.sqlite")) as db, db:
        db.execute("INSERT INTO state VALUES ('last_shift', ?)", [repr(time.time() + 365 * 86_400)])
    times = [f"{datetime.now(UTC) + timedelta(seconds=s):%H:%M:%S}" for s in range(0, 120, 4)]
    await rig.start("reload.timezone=UTC", f"reload.times={times}")
    await rig.await_value("RELOAD:LAST", lambda text: "loaded" in text)
