"""The IOC recovers by itself from a clock that was wrong, and from a permit that fell silent."""

import asyncio
import signal
import sys
import time

import aioca
import pytest
from network import CA_PORTS
from rig import until
from rings import ROOT

from fofb_service.config import load_config
from ioc.site_files import served

SUPPORT = ROOT / "tests" / "support"
YEAR_S = 365 * 86_400


@pytest.mark.long
async def test_no_timestamp_stays_in_the_future_after_the_clock_was_a_year_ahead(rig):
    (shift := rig.folder / "shift").write_text(str(YEAR_S))
    await rig.start_emulator()
    aioca.purge_channel_caches()
    ioc = rig.spawn(sys.executable, SUPPORT / "shifted_clock.py", shift, "run", *rig.arguments())
    await rig.await_log(ioc, "serving")
    await rig.put("Y:MU", 2)
    seen, names = [], [rig.prefix + spec.name for spec in served(load_config(rig.config))]
    options = {"format": aioca.FORMAT_TIME, "all_updates": True}
    archiver = aioca.camonitor(f"{rig.prefix}Y:MU", seen.append, aioca.DBE_LOG, **options)
    await until(lambda: seen)
    assert seen[0].timestamp > time.time() + YEAR_S / 2

    shift.write_text("0")
    beat = await rig.get("HEARTBEAT")
    await rig.await_value("HEARTBEAT", lambda later: later > beat + 1)
    values = await aioca.caget(names, format=aioca.FORMAT_TIME, timeout=60)
    assert [value.name for value in values if value.timestamp > time.time() + 5] == []
    await until(lambda: len(seen) == 2)
    archiver.close()
    assert seen[1] == 2 and abs(seen[1].timestamp - time.time()) < 600
    assert (await rig.get("UPTIME")).startswith("0:0")
    started = time.mktime(time.strptime(await rig.get("STARTTOD"), "%m/%d/%Y %H:%M:%S"))
    assert abs(started - time.time()) < 4000  # an hour is ambiguous once a year


@pytest.mark.exhaustive
async def test_the_permit_returns_after_its_ioc_was_silent_for_45_s(rig):
    script, port = SUPPORT / "site_ioc.py", str(CA_PORTS[1])
    current = rig.spawn(sys.executable, script, rig.prefix, EPICS_CA_SERVER_PORT=port)
    await rig.await_log(current, "ready")
    await rig.start(f'permit={{pv = "{rig.prefix}CURRENT", threshold = 10}}')
    await rig.await_value("PERMIT", "Yes")
    current.send_signal(signal.SIGSTOP)
    await rig.await_value("PERMIT", "No")
    await asyncio.sleep(45)  # longer than a Channel Access client waits for a silent server
    assert await rig.get("PERMIT") == "No"
    current.send_signal(signal.SIGCONT)
    await rig.await_value("PERMIT", "Yes")
    await rig.load()
    await rig.put("Y:LOOP", "Closed")
