"""Ports and variables that keep EPICS on loopback. libca reads them once, at import."""

import atexit
import itertools
import os
import socket
from contextlib import suppress

RANGE = 200
FIRST_PORTS = range(10_000, 30_000, RANGE)
"""Below the ephemeral range, so that no outgoing connection takes a port first."""
_claim = socket.socket()
atexit.register(_claim.close)


def _claim_a_range():
    """Ports that no other worker or benchmark will use, for as long as we hold the first."""
    start = os.getpid() % len(FIRST_PORTS)
    for first in [*FIRST_PORTS[start:], *FIRST_PORTS[:start]]:
        with suppress(OSError):
            _claim.bind(("127.0.0.1", first))
            return range(first + 1, first + RANGE)
    raise OSError("no range of ports is free on loopback")


_ports = itertools.cycle(_claim_a_range())


def free_ports(count):
    def is_free(port):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
            return True

    return list(itertools.islice(filter(is_free, _ports), count))


*CA_PORTS, _REPEATER, _PVA, _PVA_SEARCH = free_ports(6)

ENVIRONMENT = {
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in CA_PORTS),
    "EPICS_CA_NAME_SERVERS": "",
    "EPICS_CA_SERVER_PORT": str(CA_PORTS[0]),
    "EPICS_CA_REPEATER_PORT": str(_REPEATER),
    "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_BEACON_PORT": str(_REPEATER),
    "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    "EPICS_PVA_ADDR_LIST": "127.0.0.1",
    "EPICS_PVA_SERVER_PORT": str(_PVA),
    "EPICS_PVA_BROADCAST_PORT": str(_PVA_SEARCH),
    "EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_PVAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_PVAS_SERVER_PORT": str(_PVA),
    "EPICS_PVAS_BROADCAST_PORT": str(_PVA_SEARCH),
}


def only_name_servers(*ports):
    """The environment of a client that sends no UDP searches."""
    servers = " ".join(f"localhost:{port}" for port in ports)
    return {"EPICS_CA_ADDR_LIST": "", "EPICS_CA_NAME_SERVERS": servers}
