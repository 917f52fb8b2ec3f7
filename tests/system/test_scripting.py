"""What scripts and save-and-restore tools rely on."""

import asyncio
import csv
import random
import re
import struct
import subprocess
import sys

import aioca
import caproto.sync.client
import pytest
import wire_client as wire
from rig import run, until
from rings import ROOT
from wire_client import WireClient, values_of

from fofb_service.config import load_config
from ioc.site_files import served, site_files

CAPROTOS_OTHER_CLIENTS = """
import asyncio, sys
import caproto.asyncio.client, caproto.threading.client

async def main():
    (threaded,) = caproto.threading.client.Context().get_pvs(sys.argv[1])
    (awaited,) = await caproto.asyncio.client.Context().get_pvs(sys.argv[1])
    print(*(threaded.write([bpm], timeout=60).status.name for bpm in (99, 2)))
    print(*[(await awaited.write([bpm], timeout=60)).status.name for bpm in (99, 3)], flush=True)

asyncio.run(main())
"""
USE_THE_DEVICE = """
import asyncio, sys, warnings
from ophyd_async.epics.core import epics_signal_x

async def check(prefix):
    await main(prefix)
    plane = FeedbackPlane(f"{prefix}Y:")
    await plane.connect()
    gains = await plane.gains.get_value()
    for bandwidth_hz in (0, 10):  # refused when it is set, and at COMPUTE, as BW:SLOW is 20
        (outcome,) = await asyncio.gather(plane.run_at(bandwidth_hz), return_exceptions=True)
        assert isinstance(outcome, Exception), (prefix, bandwidth_hz)
        assert await plane.gains.get_value() == gains
    await plane.bandwidth.set(100)
    warnings.simplefilter("ignore", DeprecationWarning)
    for name in ("COMPUTE", "LOAD"):
        await (signal := epics_signal_x(f"{prefix}Y:{name}.PROC")).connect()
        await signal.trigger(timeout=60)
    assert await plane.bandwidth.get_value() == 100

asyncio.run(check(sys.argv[1]))
"""


async def test_every_client_hears_a_refusal(rig):
    await rig.start_ioc(command=("monitor",))
    name = f"{rig.prefix}Y:BPM"
    with pytest.raises(caproto.ErrorResponseReceived, match="does not monitor BPM 99"):
        caproto.sync.client.write(name, 99, notify=True, timeout=60, repeater=False)
    put = await asyncio.to_thread(run, "caproto-put", "--no-repeater", "-c", "-w60", name, 99)
    assert "does not monitor BPM 99" in put.stdout + put.stderr
    others = await asyncio.to_thread(run, "python", "-c", CAPROTOS_OTHER_CLIENTS, name)
    assert others.stdout.split() == ["ECA_PUTFAIL", "ECA_NORMAL"] * 2, others.stderr

    seen = []
    monitor = aioca.camonitor(name, seen.append, all_updates=True)
    await until(lambda: seen)
    with pytest.raises(aioca.CANothing) as failure:
        await rig.put("Y:BPM", 99)
    assert failure.value.errorcode == wire.PUTFAIL
    await rig.put("Y:BPM", 5)
    await until(lambda: seen[-1] == 5)  # libca ends whatever has the id that an error names
    monitor.close()

    with WireClient(rig.ca_port, rig.prefix) as client:
        channel, options = client.channel("Y:BPM"), struct.pack(">12xH", 1)
        client.send(wire.message(wire.EVENT_ADD, wire.LONG, 1, channel.id, 2**32 - 1, options))
        assert client.write(channel, [99]) == wire.PUTFAIL == client.error.second
        command, *_, quoted_id = struct.unpack_from(">4H2I", client.error.payload)
        assert (command, quoted_id) == (wire.WRITE_NOTIFY, 2**32 - 2)
        assert client.write(channel, [2]) == wire.NORMAL and client.error is None


@pytest.mark.long
async def test_proc_runs_a_command_and_is_on_commands_alone(rig):
    await rig.start()
    with WireClient(rig.ca_port, rig.prefix) as client:
        assert client.write(client.channel("Y:COMPUTE"), [0]) == wire.NORMAL
        assert client.write(client.channel("Y:LOAD.PROC"), [0]) == wire.PUTFAIL  # no candidate
        for name in ("Y:COMPUTE.PROC", "Y:LOAD.PROC"):
            assert client.write(client.channel(name), client.get(name)) == wire.NORMAL
        assert await rig.get("Y:GAINS_RBV") == await rig.get("Y:GAINS") != ""
        for spec in served(load_config(rig.config)):
            assert bool(client.channel(f"{spec.name}.PROC")) == spec.pv.is_command


@pytest.mark.long
async def test_the_manuals_ophyd_async_device(rig):
    page = (ROOT / "docs" / "how-to" / "write-a-script.md").read_text()
    (device,) = re.findall(r"(?s)```python\n(.*?)```", page)
    await rig.start(command=("run", "--pva"))
    for protocol in ("", "pva://"):
        await rig.put("Y:LOOP", "Open")
        command = sys.executable, "-c", device + USE_THE_DEVICE, protocol + rig.prefix
        output = await asyncio.to_thread(subprocess.check_output, command, text=True)
        assert "'fofb_y-bandwidth': {'value': 120.0" in output and "'value': 'Closed'" in output
        assert (await rig.get("Y:STATE"), await rig.get("Y:BW_RBV")) == ("Closed", 100)


@pytest.mark.long
async def test_saved_settings_restore_in_any_order_and_leave_the_loop_alone(rig):
    await rig.start_closed(f"matrix_dir={rig.config.parent}")
    config = load_config(rig.config, rig.overrides)
    files = site_files(config)
    names = [line for line in files["settings.req"].splitlines() if not line.startswith("#")]
    rows = list(csv.DictReader(r for r in files["settings.csv"].splitlines() if r[0] != "#"))
    assert [row["PV"] for row in rows] == names
    listed = {name.removeprefix(f"{rig.prefix}Y:") for name in names}
    assert listed >= {"BW", "BW:SLOW", "MU", "COMPENSATOR", "BPM:ENABLE", "COR:ENABLE", "MATRIX"}
    assert not listed & {"BPM:OFF", "COR:OFF", "REF", "LOOP", "RESTORE", "LOAD", "COR:SETPOINT"}

    with WireClient(rig.ca_port) as client:
        channels = {name: client.channel(name) for name in names}
        running = [row["READBACK"] for row in rows if row["READBACK"]]
        running += [f"{rig.prefix}Y:{name}" for name in ("STATE", "GAINS_RBV", "REF_RBV")]
        running = {name: client.channel(name) for name in running}

        def snapshot(channels):
            return {name: values_of(client.read(channel)) for name, channel in channels.items()}

        before, first = snapshot(running), snapshot(channels)
        changes = {
            "BW:SLOW": 5,
            "BW": 8,
            "MU": 3,
            "BPM:OFF": "2",
            "COR:OFF": "3",
            "MATRIX": "x.npy",
        }
        for name, value in changes.items():
            await rig.put(f"Y:{name}", value)
        second, rng = snapshot(channels), random.Random(0)
        orders = [names, names, names[::-1], names[::-1]]
        orders += [rng.sample(names, len(names)) for _ in range(4)]
        for saved, order in zip([first, second] * 4, orders, strict=True):
            *most, last = order
            for name in most:  # as Phoebus does, without waiting
                data_type, values = channels[name].type, saved[name]
                request = data_type, len(values), channels[name].id, 0
                client.send(wire.message(wire.WRITE, *request, wire.packed(data_type, values)))
            for name in (last, f"{rig.prefix}X:MU", f"{rig.prefix}Y:MU"):
                assert client.write(channels[name], saved[name]) == wire.NORMAL
            assert snapshot(channels) == saved
        assert snapshot(running) == before
    assert await rig.get("Y:BPM:OFF") == "2"


@pytest.mark.long
async def test_a_slow_bandwidth_above_the_old_bandwidth_can_be_written_first(rig):
    await rig.start()
    for settings in [{"BW": 8, "BW:SLOW": 5}, {"BW:SLOW": 10, "BW": 176}]:
        for name, value in settings.items():
            await rig.put(f"Y:{name}", value)
        assert {name: await rig.get(f"Y:{name}") for name in settings} == settings


@pytest.mark.long
async def test_reload_has_the_same_exit_statuses_with_an_old_ioc_and_a_new(rig):
    async def reload():
        result = await asyncio.to_thread(run, "fofb-ioc", "reload", *rig.arguments(), "--timeout=5")
        return result.returncode, result.stdout + result.stderr

    old = rig.spawn(sys.executable, ROOT / "tests" / "support" / "erring_ioc.py", rig.prefix)
    await rig.await_log(old, "ready")
    assert [await reload(), await reload()] == [(0, "loaded\n"), (1, "refused\n")]
    rig.stop(old)
    assert (await reload())[0] == 2

    await rig.start()
    await rig.load("X"), await rig.load("Y")
    assert (await reload())[0] == 0
    (rig.config.parent / "y.npy").unlink()
    status, words = await reload()
    assert status == 1 and "y.npy" in words
