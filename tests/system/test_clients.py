"""What clients may do, and what they cannot do to each other."""

import asyncio
import getpass
from pathlib import Path

import aioca
import pytest
from raw_client import RawClient
from rig import until

from fofb_service.config.service import AccessConfig
from ioc.access import Client, may_write


@pytest.mark.parametrize(
    ("address", "allowed"),
    [
        ("127.0.0.1", True),
        ("::1", True),
        ("::ffff:127.0.0.1", True),
        ("192.0.2.1", False),
        ("", False),
    ],
)
def test_without_an_access_table_only_loopback_writes(address, allowed):
    assert may_write(AccessConfig(), Client("root", "localhost", address)) is allowed


async def test_writers_are_named_by_address_and_user(rig):
    await rig.start('access.writers=[{address = "127.0.0.2/31", users = ["operator"]}]')
    assert not (await aioca.cainfo(f"{rig.prefix}Y:MU")).write
    for user, source, allowed in [
        ("operator", "127.0.0.1", False),
        (getpass.getuser(), "127.0.0.3", False),
        ("operator", "127.0.0.3", True),
    ]:
        assert await rig.get("Y:MU") == 0.5
        with RawClient(rig, user, source) as client:
            assert client.write("Y:MU", 2) is allowed
        assert allowed or f"{user}@{source} may not write" in await rig.get("MESSAGE")
    assert await rig.get("Y:MU") == 2


async def test_readbacks_and_fields_cannot_be_written(rig):
    await rig.start()
    names = "Y:MU_RBV Y:STATE Y:PEAK HEARTBEAT Y:MU.HOPR Y:MU.DRVH Y:MU.DESC Y:IBM:MEAN.SEVR"
    with RawClient(rig) as client:
        for name in names.split():
            assert not (await aioca.cainfo(rig.prefix + name)).write
            assert not client.write(name, 1)
        assert client.write("Y:MU.VAL", 4)
    assert (await rig.get("Y:MU"), await rig.get("Y:MU.HOPR")) == (4, 1e9)


@pytest.mark.long
async def test_a_client_that_stops_reading_harms_nobody(rig):
    def resident_mb():
        return int(Path(f"/proc/{rig.ioc.pid}/statm").read_text().split()[1]) * 4096 / 1e6

    await rig.start("monitor.resolution_hz=10", "monitor.update_s=0.05", "monitor.average_s=1")
    await rig.await_average("Y", 1)
    updates = asyncio.Queue()
    healthy = aioca.camonitor(f"{rig.prefix}Y:IBM:MEAN", updates.put_nowait, all_updates=True)
    memory = []
    for count in (1, 2, 3):  # each would queue far more than the 10,000 updates that freeze caproto
        with RawClient(rig, buffer_bytes=4096) as stalled:
            channel = stalled.channel("Y:ASD")
            stalled.send(*(channel.subscribe() for _ in range(600)))
            await until(lambda count=count: rig.logs().count("it stopped reading") == count)
            await rig.await_value("CA_CLNT_CNT", 1)
            while not updates.empty():
                updates.get_nowait()
            for _ in range(5):
                await asyncio.wait_for(updates.get(), 60)
            memory.append(resident_mb())
    healthy.close()
    print("resident MB after each stalled client:", memory)
    assert rig.logs().count("it stopped reading") == 3
    assert memory[-1] - memory[0] < 10


@pytest.mark.long
async def test_ibm_alarm_limits(rig):
    limits = "planes.y.ibm_warning_um=0.01", "planes.y.ibm_alarm_um=1.2", "planes.y.beam_size_um=5"
    # A steady hum, as two seconds of random vibration may fall on either side of a limit.
    hum = "emulator.vibration=0", "emulator.y.lines=[{hz = 5, um = 2, corrector = 1}]"
    await rig.start(*limits, *hum)
    await rig.await_average("Y", 2)
    assert (await rig.get("Y:IBM:MEAN")).severity == (await rig.get("Y:IBM:FRACTION")).severity == 2
    assert (await rig.get("X:IBM:MEAN")).severity == 0
    await rig.load()
    await rig.put("Y:LOOP", "Closed")
    await rig.await_average("Y", 2)
    assert (await rig.get("Y:IBM:MEAN")).severity == (await rig.get("Y:IBM:FRACTION")).severity == 1
    assert await rig.get("Y:IBM:MEAN.SEVR") == "MINOR"
    assert await rig.get("Y:IBM:MEAN.HIHI") == 1.2
