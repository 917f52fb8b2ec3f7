"""Where the server listens and sends beacons, from EPICS's variables."""

import fcntl
import os
import socket
import struct
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Interface

from fofb_service.errors import FofbError

Address = tuple[str, int]
ANYWHERE, EVERYONE = "0.0.0.0", "255.255.255.255"
_SIOCGIFADDR, _SIOCGIFBRDADDR, _SIOCGIFNETMASK = 0x8915, 0x8919, 0x891B


def interfaces() -> list[str]:
    hosts = [host for host, _ in _addresses("EPICS_CAS_INTF_ADDR_LIST", 1)]
    return list(dict.fromkeys(hosts)) or [ANYWHERE]


def beacon_addresses(served: list[str]) -> list[Address]:
    port = int(os.getenv("EPICS_CAS_BEACON_PORT") or os.getenv("EPICS_CA_REPEATER_PORT") or 5065)
    if not 0 < port < 2**16:
        raise FofbError(f"EPICS_CAS_BEACON_PORT or EPICS_CA_REPEATER_PORT: {port} is not a port")
    addresses = _addresses("EPICS_CAS_BEACON_ADDR_LIST", port)
    if os.getenv("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "").upper() != "NO":
        addresses += [(host, port) for interface in served for host in _neighbours(interface)]
    return list(dict.fromkeys(addresses))


def networks_of(host: str) -> list[tuple[str, str]]:
    """The device and broadcast address for this address of ours, or with ANYWHERE for all."""
    found = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:

        def ask(request: int, device: str) -> str:
            """About `host` if the device has that address, and otherwise about its first."""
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
    """Where a beacon reaches those who can reach this interface, and nobody else."""
    if IPv4Address(interface).is_loopback:
        return [interface]
    return [broadcast for _, broadcast in networks_of(interface)]


def _addresses(variable: str, default_port: int) -> list[Address]:
    addresses = []
    for word in os.getenv(variable, "").split():
        host, _, port = word.partition(":")
        try:
            addresses.append((socket.gethostbyname(host), _checked_port(port or default_port)))
        except (OSError, ValueError) as error:
            raise FofbError(f"{variable}: {word} is not an address: {error}") from error
    return addresses


def _checked_port(text: str | int) -> int:
    if not 0 < int(text) < 2**16:
        raise ValueError("a port is from 1 to 65535")
    return int(text)
