"""What clients may do, and what they cannot do to each other."""

import asyncio
import getpass
from pathlib import Path

import aioca
import numpy as np
import pytest
import wire_client as wire
from p4p.client.thread import Context, RemoteError
from raw_client import RawClient
from rig import until
from wire_client import WireClient

from fofb_service.config.service import AccessConfig, Writer
from fofb_service.store import Store
from fofb_service.supervisor import Client
from ioc.access import WRITABLE, refusal
from ioc.table import GROUPS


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
    assert (refusal(AccessConfig(), Client("root", "localhost", address), "MU") is None) is allowed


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


def test_each_role_writes_its_own_pvs_and_a_new_pv_is_for_experts():
    def may(role, pv):
        rules = AccessConfig(writers=[Writer(address="192.0.2.1", role=role)])
        return refusal(rules, Client("user", "", "192.0.2.1"), pv) is None

    roles = "display", "slow_feedback", "operator", "expert"
    for pv, allowed in {
        "BPM": {"display", "operator"},
        "COR:SETPOINT": {"slow_feedback"},
        "REF": {"slow_feedback", "operator"},
        "LOOP": {"operator"},
        "COR:RELEASE": {"operator"},
        "MU": set(),
        "MEASURE:RESPONSE": set(),
        "NOT:YET:WRITTEN": set(),
    }.items():
        assert {role for role in roles if may(role, pv)} == allowed | {"expert"}, pv
    assert set().union(*WRITABLE.values()) <= {
        pv.name for group in GROUPS for pv in group.pvs if pv.write
    }


async def test_roles_hold_over_both_protocols(rig):
    writers = (
        '{address = "127.0.0.1", role = "display"}',
        '{address = "127.0.0.0/8", role = "slow_feedback"}',
        '{address = "127.0.0.2", role = "operator"}',
    )
    await rig.start(f"access.writers=[{', '.join(writers)}]", command=("run", "--pva"))
    names = "Y:BPM", "Y:COR:SETPOINT", "Y:LOOP", "Y:HOLD.PROC", "RELOAD"
    infos = await aioca.cainfo([rig.prefix + name for name in names], timeout=60)
    assert [info.write for info in infos] == [True, True, False, False, False]
    for source, may_open in [("127.0.0.1", False), ("127.0.0.2", True)]:
        with RawClient(rig, source=source) as client:
            assert client.write("Y:LOOP", 0) is may_open and not client.write("Y:MU", 2)
    assert "as operator and slow_feedback" in await rig.get("MESSAGE")
    with Context("pva") as pva:
        pva.put(f"{rig.prefix}Y:BPM", 3, wait=True, timeout=60)
        for name in ("Y:LOOP", "Y:HOLD.PROC"):
            with pytest.raises(RemoteError, match="may not write this, as display and slow_f"):
                pva.put(rig.prefix + name, 0, wait=True, timeout=60)
    assert await rig.get("Y:BPM") == 3


async def test_each_write_is_logged_with_its_user_and_old_value_and_phoebus_clears_a_text(rig):
    await rig.start()
    await asyncio.gather(rig.put("Y:COMPUTE", 1), rig.put("Y:MU", 2), rig.put("Y:MU", 3))
    await rig.put("Y:COR:ENABLE", np.arange(12) != 4)
    with WireClient(rig.ca_port, rig.prefix, b"phoebus") as client:
        assert client.write(client.channel("Y:COR:OFF"), [0], wire.LONG) == wire.NORMAL
    assert await rig.get("Y:COR:OFF") == "" and (await rig.get("Y:COR:ENABLE")).all()
    assert await rig.get("MESSAGE") == "Y:COR:OFF: set to ''"

    entries = Store(rig.state_dir, read_only=True).audit(4)
    assert [(entry.user, entry.outcome) for entry in entries] == [
        (getpass.getuser(), "set to 2 (was 0.5)"),
        (getpass.getuser(), "set to 3 (was 2)"),  # both had arrived while it was still 0.5
        (getpass.getuser(), "set to 12 values (was 1 at 5)"),
        ("phoebus", "set to '' (was '5')"),
    ]
    await until(lambda: "Y:COR:OFF: set to '' (was '5') [phoebus@127.0.0.1]" in rig.logs())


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
