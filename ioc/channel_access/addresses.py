"""Reads from EPICS's variables where the server listens and beacons, and the client searches."""

import fcntl
import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Interface

from fofb_service.errors import FofbError

Address = tuple[str, int]
ANYWHERE, EVERYONE = "0.0.0.0", "255.255.255.255"
SERVER_PORT, REPEATER_PORT = 5064, 5065
_SIOCGIFADDR, _SIOCGIFBRDADDR, _SIOCGIFNETMASK = 0x8915, 0x8919, 0x891B


def interfaces() -> list[str]:
    hosts = [host for host, _ in _addresses("EPICS_CAS_INTF_ADDR_LIST", 1)]
    return list(dict.fromkeys(hosts)) or [ANYWHERE]


def server_port() -> int:
    return _port("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT", default=SERVER_PORT)


def ignored_hosts() -> set[str]:
    return {host for host, _ in _addresses("EPICS_CAS_IGNORE_ADDR_LIST", 1)}


def name_servers() -> list[Address]:
    """Return the name servers' hosts and ports, with the hosts unresolved.

    Their names are looked up at each use, as a container's peers may start after it.
    """
    return _addresses("EPICS_CA_NAME_SERVERS", _client_port(), resolve=str)


def search_addresses() -> list[Address]:
    """Return the addresses to which the client sends its searches by UDP.

    With nowhere else to look, the client broadcasts whatever EPICS_CA_AUTO_ADDR_LIST says.
    """
    listed = _addresses("EPICS_CA_ADDR_LIST", _client_port(), resolve=str)
    if os.getenv("EPICS_CA_AUTO_ADDR_LIST", "YES").upper() != "YES" and (listed or name_servers()):
        return listed
    hosts = [EVERYONE, *(broadcast for _, broadcast in networks_of(ANYWHERE))]
    return list(dict.fromkeys(listed + [(host, _client_port()) for host in hosts]))


def beacon_addresses(served: list[str]) -> list[Address]:
    port = _port("EPICS_CAS_BEACON_PORT", "EPICS_CA_REPEATER_PORT", default=REPEATER_PORT)
    addresses = _addresses("EPICS_CAS_BEACON_ADDR_LIST", port)
    if os.getenv("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "").upper() != "NO":
        addresses += [(host, port) for interface in served for host in _neighbours(interface)]
    return list(dict.fromkeys(addresses))


def networks_of(host: str) -> list[tuple[str, str]]:
    """Return the device and broadcast address of each network of `host`, or all for ANYWHERE."""
    found = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:

        def ask(request: int, device: str) -> str:
            """Query the device about `host` if it has that address, or else about its first."""
            fields = os.fsencode(device), socket.AF_INET, socket.inet_aton(host)
            reply = fcntl.ioctl(probe, request, struct.pack("16sH2x4s16x", *fields))
            return socket.inet_ntoa(reply[20:24])

        for _, device in socket.if_nameindex():
            with suppress(OSError):  # it has no address
                own = IPv4Interface(f"{ask(_SIOCGIFADDR, device)}/{ask(_SIOCGIFNETMASK, device)}")
                if own.is_loopback or own.network.prefixlen > 30:
                    continue
                if host == ANYWHERE or IPv4Address(host) in own.network:
                    stated, implied = ask(_SIOCGIFBRDADDR, device), own.network.broadcast_address
                    found.append((device, str(implied) if stated == ANYWHERE else stated))
    return found


def _neighbours(interface: str) -> list[str]:
    """Return where a beacon reaches the hosts that can reach this interface, and no others."""
    if IPv4Address(interface).is_loopback:
        return [interface]
    return [broadcast for _, broadcast in networks_of(interface)]


def _client_port() -> int:
    return _port("EPICS_CA_SERVER_PORT", default=SERVER_PORT)


def _port(*variables: str, default: int) -> int:
    """Return the port from the first of these environment variables that is set."""
    for variable in filter(os.getenv, variables):
        try:
            return _checked_port(os.environ[variable])
        except ValueError as error:
            raise FofbError(f"{variable}: {os.environ[variable]} is not a port") from error
    return default


def _addresses(
    variable: str, default_port: int, resolve: Callable[[str], str] = socket.gethostbyname
) -> list[Address]:
    addresses = []
    for word in os.getenv(variable, "").split():
        host, _, port = word.partition(":")
        try:
            addresses.append((resolve(host), _checked_port(port or default_port)))
        except (OSError, ValueError) as error:
            raise FofbError(f"{variable}: {word} is not an address: {error}") from error
    return addresses


def _checked_port(text: str | int) -> int:
    if not 0 < int(text) < 2**16:
        raise ValueError("a port is from 1 to 65535")
    return int(text)
