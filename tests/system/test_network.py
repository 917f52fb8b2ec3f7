"""Searches and beacons."""

import json
import shutil
import socket
import struct
import subprocess
import sys

import pytest
import wire_client as wire
from network import free_ports
from rig import BIN, need, run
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


@pytest.mark.long
def test_an_ioc_bound_to_one_interface_hears_that_networks_broadcasts(small_config):
    isolated = "unshare", "--map-root-user", "--net"
    can_isolate = shutil.which("ip") and shutil.which("unshare")
    trial = [*isolated, "ip", "link", "add", "type", "veth"]
    need(can_isolate and not subprocess.run(trial).returncode, "no network namespace can be made")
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
