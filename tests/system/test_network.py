"""Searches and beacons."""

import asyncio
import json
import os
import socket
import struct
import subprocess
import sys

import pytest
import wire_client as wire
from network import free_ports, only_name_servers
from rig import BIN, need_a_namespace, run
from rings import ROOT


async def test_beacons_go_to_the_repeaters_port_and_name_the_port_that_is_served(rig, monkeypatch):
    monkeypatch.delenv("EPICS_CAS_BEACON_PORT")
    (port,) = free_ports(1)
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as repeater,
        socket.create_server(("127.0.0.1", rig.ca_port)),  # as another IOC on this host would
    ):
        repeater.bind(("127.0.0.1", port))
        repeater.settimeout(20)
        await rig.start_ioc(command=("monitor",), EPICS_CA_REPEATER_PORT=str(port))
        beacons = [struct.unpack(">4HI4s", repeater.recv(99)) for _ in range(3)]
        served, host = beacons[0][3], socket.inet_aton("127.0.0.1")
        assert beacons == [(wire.BEACON, 0, 13, served, count, host) for count in range(3)]
        with wire.WireClient(served, rig.prefix) as client:
            assert client.get("PROCESS_ID") == [await rig.get("PROCESS_ID")] == [rig.ioc.pid]


async def test_the_servers_own_port_and_its_ignored_hosts(rig):
    (port,) = free_ports(1)
    variables = {"EPICS_CAS_SERVER_PORT": str(port), "EPICS_CAS_IGNORE_ADDR_LIST": "127.0.0.2"}
    await rig.start_ioc(command=("monitor",), **variables)
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as ignored,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as heard,
    ):
        for searcher, host in [(ignored, "127.0.0.2"), (heard, "127.0.0.3")]:
            searcher.bind((host, 0))
            searcher.sendto(wire.search(f"{rig.prefix}UPTIME"), ("127.0.0.1", port))
        heard.settimeout(60)
        assert struct.unpack_from(">3H", heard.recv(99), 16) == (wire.SEARCH, 8, port)
        with pytest.raises(BlockingIOError):  # searches are answered in their order
            ignored.recv(99, socket.MSG_DONTWAIT)


READ_WITH_LIBCA = """
import aioca, sys
async def main():
    for name in sys.argv[1:]:  # each search repeats libca's version
        print(await aioca.caget(name, str, timeout=60))
aioca.run(main())
"""


@pytest.mark.long
async def test_name_servers_find_the_ioc_and_its_permit(rig):
    """The permit is on an IOC of EPICS Base, behind a name server that is down."""
    base_port, closed_port = free_ports(2)
    db = rig.folder / "base.db"
    db.write_text('record(ai, "CURRENT") { field(VAL, "300") field(PINI, "YES") }')
    soft_ioc = sys.executable, ROOT / "tests" / "support" / "soft_ioc.py", db
    await rig.start_ioc(
        'permit={pv = "CURRENT.VAL", threshold = 2}', **only_name_servers(closed_port, base_port)
    )
    rig.spawn(*soft_ioc, EPICS_CA_SERVER_PORT=str(base_port))
    await rig.await_value("PERMIT", "Yes")

    env = os.environ | only_name_servers(rig.ca_port)
    names = f"{rig.prefix}PERMIT", f"{rig.prefix}Y:MU"
    libca = await asyncio.to_thread(run, "python", "-c", READ_WITH_LIBCA, *names, env=env)
    assert libca.stdout.split() == ["Yes", "0.500"]
    reload = await asyncio.to_thread(run, "fofb-ioc", "reload", *rig.arguments(), env=env)
    assert reload.returncode == 1 and "RELOAD refused" in reload.stderr  # there is no DSP
    assert "dropped the client" not in rig.logs()

    replies = []
    for port, name in [(rig.ca_port, names[0]), (base_port, "CURRENT")]:
        with wire.WireClient(port) as client:
            client.send(wire.search(name))
            replies.append(client.expect(wire.SEARCH))
            assert replies[-1].type == port
    assert replies[0][2:] == replies[1][2:] == (0, 2**32 - 1, 7, b"")


@pytest.mark.long
def test_an_ioc_bound_to_one_interface_hears_that_networks_broadcasts(small_config):
    isolated = "unshare", "--map-root-user", "--net"
    need_a_namespace(isolated, "ip", "link", "add", "type", "veth")
    script = sys.executable, ROOT / "tests" / "support" / "search_by_broadcast.py"
    ioc = BIN / "fofb-ioc", "monitor", small_config, "--set=prefix=NET:"
    heard = json.loads(subprocess.check_output([*isolated, *script, *ioc]))
    assert heard.pop("another network") is None
    assert heard == dict.fromkeys(("direct", "its network", "everyone", "beacon"), "192.0.2.1")


@pytest.mark.long
def test_an_address_that_is_wrong_is_named(small_config, monkeypatch):
    monkeypatch.setenv("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1:99999")
    result = run("fofb-ioc", "monitor", small_config, timeout=60)
    assert result.returncode == 2 and "EPICS_CAS_BEACON_ADDR_LIST: 127.0.0.1:99999" in result.stderr
