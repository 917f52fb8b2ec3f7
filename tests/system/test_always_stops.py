"""Real processes: nothing that a disk or the store does keeps the loop from being stopped."""

import asyncio
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import aioca
import numpy as np
import pytest
from rig import BIN, until
from rings import BPMS, ROOT

from fofb_service.dsp import LoopState

pytestmark = pytest.mark.long
MORE_THAN_ASYNCIOS_THREADS = 33


async def test_the_loop_opens_and_the_ioc_exits_while_the_matrix_disk_hangs(rig, tmp_path):
    flag = rig.folder / "hang"
    keys = "commands.wait_s=1", f"matrix_dir={tmp_path}"
    await rig.start_closed()
    await rig.load("X")
    rig.stop(rig.ioc)
    aioca.purge_channel_caches()
    script = ROOT / "tests" / "support" / "hanging_disk.py"
    ioc = rig.spawn(sys.executable, script, flag, "run", *rig.arguments(*keys))
    await rig.await_log(ioc, "serving")
    await rig.put("Y:COMPUTE", 1)
    flag.touch()
    await until(flag.with_suffix(".met").exists)
    for _ in range(min(os.cpu_count() + 5, MORE_THAN_ASYNCIOS_THREADS)):
        await rig.refused("Y:LOAD", 1, "the disk that holds the matrix file does not answer")
    await asyncio.wait_for(rig.put("Y:HOLD", 1), 30)
    await rig.refused("Y:MATRIX", "y.npy", "does not answer")
    await rig.put("Y:LOOP", "Open")
    assert rig.dsp().status().state is LoopState.OPEN
    assert rig.stop(ioc) == 0

    aioca.purge_channel_caches()
    ioc = rig.spawn(sys.executable, script, flag, "run", *rig.arguments(*keys))
    await rig.await_log(ioc, "starting with the matrix that was last loaded")
    await rig.put("Y:LOOP", "Closed")


async def test_a_store_that_is_locked_as_the_ioc_starts_keeps_the_golden_orbit(rig):
    golden_um = list(range(BPMS))
    await rig.start_closed()
    await rig.put("Y:REF", golden_um)
    for process in (rig.ioc, rig.emulator):
        rig.stop(process, signal.SIGKILL)
    await rig.start_emulator()
    with closing(sqlite3.connect(rig.state_dir / "fofb.sqlite")) as backup:
        backup.execute("BEGIN EXCLUSIVE")
        await rig.start_ioc()
        await rig.await_value("ALARM:STORE", lambda text: "locked" in text)
        await rig.refused("Y:LOOP", "Closed", "no gains")
        await rig.put("Y:LOOP", "Open")
    await rig.await_value("Y:GAINS_RBV", bool)
    await rig.put("Y:LOOP", "Closed")
    np.testing.assert_allclose(await rig.get("Y:REF_RBV"), golden_um)


async def test_the_loop_opens_while_nobody_reads_the_log(rig):
    await rig.start_closed()
    rig.stop(rig.ioc)
    aioca.purge_channel_caches()
    command = list(map(str, [BIN / "fofb-ioc", "run", *rig.arguments()]))
    with subprocess.Popen(command, stderr=subprocess.PIPE, pipesize=4096) as ioc:
        try:
            for _ in range(100):  # each line is over 60 bytes
                await asyncio.wait_for(rig.put("Y:RESET", 1), 60)
            await rig.put("Y:LOOP", "Open")
        finally:
            ioc.kill()
    assert rig.dsp().status().state is LoopState.OPEN
