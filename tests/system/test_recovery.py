"""Crashes, restarts and failures of what the IOC depends on."""

import asyncio
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import aioca
import numpy as np
import pytest
from rig import alive, need, run, until
from rings import BPMS, bank_for, designed, random_matrix

from fofb_service.dsp import LoopState
from fofb_service.store import Store


class Undisturbed:
    """Checks that the loop stays closed on the same bank. Any change shows in the revision."""

    def __init__(self, rig):
        self.port = rig.dsp()
        self.before = self.port.mailboxes[0].status_words()[2:]

    def check(self):
        assert self.port.mailboxes[0].status_words()[2:] == self.before
        assert self.port.status().state is LoopState.CLOSED


@pytest.mark.exhaustive
@pytest.mark.timeout(1500)
async def test_sigkill_round_load_leaves_one_whole_set_running(rig, tmp_path):
    # Large enough that writing the bank, and the runtime's check of it, take a while.
    np.save(tmp_path / "y.npy", random_matrix(np.random.default_rng(0), 70, 70, 10))
    await rig.start_closed("planes.y.fast=[]")
    began = time.monotonic()
    await rig.put("Y:LOAD", 1)
    load_s, rng, outcomes = time.monotonic() - began, random.Random(1), []
    for attempt in range(50):
        old, mu = (await rig.get("Y:GAINS_RBV"), await rig.get("Y:MU_RBV")), 1 + attempt / 10
        await rig.put("Y:MU", mu)
        await rig.put("Y:COMPUTE", 1)
        new = await rig.get("Y:GAINS"), mu
        await aioca.connect(f"{rig.prefix}Y:LOAD")
        await aioca.caput(f"{rig.prefix}Y:LOAD", 1)
        await asyncio.sleep(load_s * rng.random() ** 3 * 1.2)
        rig.stop(rig.ioc, signal.SIGKILL)
        await rig.start_ioc()
        await rig.await_value("Y:STATE", "Closed")

        status = rig.dsp().status()
        running = rig.dsp().read_bank(status).gains  # its id is worked out from its content
        assert (running.id, running.tuning.mu) in (old, new) and status.gains_id == running.id
        assert status.state is LoopState.CLOSED and status.ramp == 1
        assert await rig.get("Y:GAINS_RBV") == running.id
        assert await rig.get("Y:MU_RBV") == running.tuning.mu
        assert (await rig.get("Y:MU"), await rig.get("Y:ALARM:GAINS")) == (mu, "")
        outcomes.append(running.id == new[0])
        if outcomes[-1] and attempt % 5 == 0:
            await rig.put("Y:ROLLBACK", 1)
            assert await rig.get("Y:GAINS_RBV") == old[0]
    print(f"{sum(outcomes)} of 50 kills left the new set")
    assert any(outcomes) and not all(outcomes)


@pytest.mark.long
async def test_a_restarted_ioc_adopts_and_flags_a_set_it_does_not_know(rig, small_config):
    await rig.start_closed()
    known = await rig.load(MU=2, BW=120)
    await rig.put("Y:BW", 99)
    await rig.put("Y:REF", np.arange(BPMS))
    loop = Undisturbed(rig)
    assert rig.stop(rig.ioc) == 0
    await rig.start_ioc("planes.y.mu=7")  # an edit of the configuration outranks the stored value
    loop.check()
    shown = [await rig.get(f"Y:{name}") for name in ("MU", "MU_RBV", "BW", "BW_RBV", "LOOP")]
    assert shown == [7, 2, 99, 120, "Closed"]
    assert (await rig.get("Y:REF")).tolist() == list(range(BPMS))

    rig.stop(rig.ioc)
    stranger = bank_for(*designed(small_config, mu=11))
    rig.dsp().load(stranger)
    await until(lambda: not rig.dsp().status().pending_nm)  # its reference is another
    loop = Undisturbed(rig)
    await rig.start_ioc()
    alarm = await rig.get("Y:ALARM:GAINS")
    assert stranger.gains.id in alarm and alarm.severity == 2 and await rig.get("Y:MU_RBV") == 11
    loop.check()
    await rig.put("Y:ROLLBACK", 1)
    assert await rig.get("Y:GAINS_RBV") == known
    await rig.await_value("Y:ALARM:GAINS", "")


async def test_a_computation_that_dies_is_only_a_refusal(rig):
    def child():
        lists = Path(f"/proc/{rig.ioc.pid}/task").glob("*/children")
        return [int(pid) for path in lists for pid in path.read_text().split()]

    await rig.start()
    refusal = asyncio.ensure_future(rig.refused("Y:COMPUTE", 1, "the computation died"))
    os.kill(*await until(child), signal.SIGKILL)
    await refusal
    assert await rig.load()
    (pid,) = child()
    rig.stop(rig.ioc, signal.SIGKILL)
    await until(lambda: not alive(pid))


@pytest.mark.long
async def test_a_second_ioc_is_refused(rig, tmp_path):
    await rig.start_closed()
    loop = Undisturbed(rig)
    for override, reason in [
        (f"state_dir={tmp_path}/other", "another IOC is using the window"),
        (f"dsp.window={tmp_path}/other", "another IOC is using the store"),
    ]:
        result = run("fofb-ioc", "run", *rig.arguments(override), timeout=60)
        assert result.returncode == 2 and reason in result.stderr
    loop.check()


@pytest.mark.long
async def test_a_killed_emulator_goes_offline_and_gets_its_gains_back(rig):
    await rig.start_ioc()
    assert await rig.get("Y:STATE") == "Offline"
    await rig.refused("Y:LOOP", "Closed", "No such file")
    await rig.start_emulator()
    await rig.await_value("Y:STATE", "Open")
    gains = await rig.load(MU=2)
    await rig.put("Y:REF", [3] * BPMS)
    await rig.put("Y:COR:SETPOINT", [0.5] * 12)
    await rig.put("Y:LOOP", "Closed")
    await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 0)

    rig.stop(rig.emulator, signal.SIGKILL)
    killed = time.time()
    state = await rig.await_value("Y:STATE", "Offline")
    print(f"Offline after {state.timestamp - killed:.2f} s")
    assert state.severity == 2 and "counter" in await rig.await_value("Y:ALARM:DSP", bool)
    await rig.await_value("ALARM:STREAM", lambda text: "Connection refused" in text)
    for name in ("IBM:MEAN", "ASD", "ORBIT", "GAINS_RBV", "MU_RBV"):
        assert (await rig.get(f"Y:{name}")).severity == 3
    await rig.refused("Y:LOAD", 1, "offline")

    await rig.start_emulator()
    await rig.await_value("Y:GAINS_RBV", lambda shown: shown == gains and shown.severity == 0)
    unasked = "Y: the loop is open, though no operator opened it: the DSP restarted"
    await rig.await_value("ALARMS", unasked)
    await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 0)
    await rig.await_value("STREAM:LOST", lambda lost: lost > 10_000)
    assert await rig.get("Y:STATE") == "Open"
    assert (rig.dsp().setpoints_ua == 500_000).all()

    # With both down, the gains and the reference come from the store.
    for process in (rig.ioc, rig.emulator):
        rig.stop(process, signal.SIGKILL)
    rig.window.unlink()
    await rig.start()
    await rig.await_value("Y:GAINS_RBV", gains)
    assert (await rig.get("Y:REF_RBV")).tolist() == [3] * BPMS
    assert await rig.get("X:GAINS_RBV") == ""
    await rig.await_value("ALARMS", unasked)
    await rig.put("Y:LOOP", "Open")
    await rig.await_value("ALARMS", "")


@pytest.mark.long
async def test_a_dsp_of_another_size_is_not_driven(rig):
    await rig.start_emulator("planes.y.response.rows=1-7")
    await rig.start_ioc()
    assert "the DSP has 7 BPMs" in await rig.await_value("Y:ALARM:DSP", bool)
    await rig.put("Y:COMPUTE", 1)
    await rig.refused("Y:LOAD", 1, "the configuration has 8")


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
    mounted = subprocess.run(mount, capture_output=True).returncode == 0
    need(mounted, "filling a disk needs the right to mount")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.long
async def test_a_full_disk(small_disk, rig):
    await rig.start_closed(f"state_dir={small_disk}")
    await rig.put("Y:MU", 2)
    await rig.put("Y:COMPUTE", 1)
    loop = Undisturbed(rig)
    (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free))
    await rig.await_value("ALARM:STORE", lambda text: "full" in text and text.severity == 2)
    await rig.refused("Y:MU", 3, "disk is full")
    await rig.refused("Y:LOAD", 1, "disk is full")
    assert await rig.get("Y:MU") == 2
    loop.check()

    # What matters still works, and is recorded once there is room.
    await rig.put("Y:LOOP", "Open")
    await rig.put("Y:LOOP", "Closed")
    await rig.put("Y:COR:SETPOINT", [6] * 12)
    await rig.await_value("Y:STATE", "Tripped")
    await asyncio.sleep(0.5)
    (small_disk / "ballast").unlink()
    await rig.await_value("Y:POSTMORTEM", bool)
    await rig.await_value("ALARM:STORE", "")
    await rig.put("Y:LOAD", 1)
    audit = run("fofb", "history", *rig.arguments(), "--audit").stdout
    assert "Y:LOOP = Open" in audit and "Y:MU = 3.0  REFUSED" in audit


@pytest.mark.parametrize("while_running", [True, False])
@pytest.mark.long
async def test_a_corrupt_store_is_set_aside(rig, while_running):
    await rig.start_closed()
    gains, loop, store = await rig.load(MU=2), Undisturbed(rig), rig.state_dir / "fofb.sqlite"
    if not while_running:
        rig.stop(rig.ioc)
    # At the start it is enough that a page deep inside is damaged.
    with store.open("r+b") as file:
        file.seek(0 if while_running else 4 * 4096)
        file.write(b"junk" * 4096)
    damaged = store.read_bytes() if not while_running else b"junk" * 4096
    if not while_running:
        await rig.start_ioc()
    alarm = await rig.await_value("ALARM:STORE", bool)
    (aside,) = rig.state_dir.glob("*.corrupt-*")
    assert "corrupt" in alarm and aside.name in alarm and aside.read_bytes().startswith(damaged)
    assert await rig.get("Y:GAINS_RBV") == gains
    if while_running:  # what the IOC had in memory goes into the new store
        await until(lambda: gains in run("fofb", "history", *rig.arguments()).stdout)
    loop.check()
    aside.rename(rig.folder / "kept")
    await rig.load(MU=3)
    await rig.await_value("ALARMS", "")


@pytest.mark.long
async def test_nonsense_in_a_sound_store_does_not_keep_the_ioc_down(rig):
    await rig.start_closed('reload={times=["07:00"], timezone="UTC"}')
    rig.stop(rig.ioc)
    for key in ("y.settings", "y.reference_nm", "reload", "last_shift"):
        Store(rig.state_dir).put(key, '{"values": [1')
    await rig.start_ioc()
    assert (await rig.get("Y:STATE"), await rig.get("Y:MU")) == ("Closed", 0.5)
    await until(lambda: rig.logs().count("is passed over") == 4)


async def test_a_store_from_a_later_release_is_left_alone(rig):
    rig.state_dir.mkdir()
    with closing(sqlite3.connect(rig.state_dir / "fofb.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    before = (rig.state_dir / "fofb.sqlite").read_bytes()
    result = run("fofb-ioc", "run", *rig.arguments(), timeout=60)
    assert result.returncode == 2 and "schema 99" in result.stderr
    assert (rig.state_dir / "fofb.sqlite").read_bytes() == before


class Meddler:
    """Stands between the IOC and the emulator, and spoils the stream block by block."""

    def __init__(self, port):
        self.port, self.faults, self.cut = port, [], False

    async def relay(self, from_ioc, to_ioc):
        from_emulator, to_emulator = await asyncio.open_connection("127.0.0.1", self.port)
        try:
            to_emulator.write(command := await from_ioc.readline())
            if command.startswith(b"C"):
                to_ioc.write(await from_emulator.read())
                return
            to_ioc.write(await from_emulator.readexactly(9))
            while True:
                block = await from_emulator.readexactly(12 + 256 * 21 * 8)
                if self.cut:
                    to_ioc.write(block[:1001])
                    return
                to_ioc.write(block * (self.faults.pop() if self.faults else 1))
                await to_ioc.drain()
        except (OSError, asyncio.IncompleteReadError):
            pass
        finally:
            to_ioc.close()
            to_emulator.close()


@pytest.mark.long
async def test_a_stream_that_repeats_jumps_and_is_cut(rig):
    meddler = Meddler(rig.stream_port)
    async with await asyncio.start_server(meddler.relay, "127.0.0.1", 0) as server:
        await rig.start_emulator()
        await rig.start_ioc(f"stream.port={server.sockets[0].getsockname()[1]}")
        await rig.await_value("Y:STATE", "Open")
        await rig.load()
        await rig.put("Y:LOOP", "Closed")
        await rig.await_value("STREAM:FRAMES", lambda frames: frames > 30_000)
        loop = Undisturbed(rig)

        meddler.faults = [2, 1, 0, 0]  # copies of each block, last first
        await rig.await_value("STREAM:GAPS", 2)
        assert (await rig.get("STREAM:LOST"), await rig.get("STREAM:REPEATS")) == (512, 1)
        await rig.await_value("ALARM:STREAM", lambda text: "repeating or skipping" in text)
        await rig.await_value("ALARM:STREAM", "")

        meddler.faults = [2] * 400  # frames come, but never a segment's worth in a row
        await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 3)
        meddler.faults = []
        await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 0)

        meddler.cut = True
        alarm = await rig.await_value("ALARM:STREAM", lambda text: "mid-frame" in text)
        assert alarm.severity == 2
        await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 3)
        meddler.cut = False
        await rig.await_value("ALARM:STREAM", "")
        await rig.await_value("Y:IBM:MEAN", lambda ibm: ibm.severity == 0 and ibm < 0.5)
        # The counts are posted four times a second, so the spectra may be back before they are.
        assert await rig.await_value("STREAM:LOST", lambda lost: lost > 512) % 256 == 0
        loop.check()
        rig.stop(rig.ioc)
        rig.stop(rig.emulator)
