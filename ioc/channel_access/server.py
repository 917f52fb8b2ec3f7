"""Adapts caproto's server context: which names exist, who may connect, searches and beacons."""

import asyncio
import logging
import resource
import socket
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from caproto import CaprotoError
from caproto.asyncio.server import Context
from caproto.asyncio.utils import _create_udp_socket, _DatagramProtocol, _UdpTransportWrapper

from fofb_service.errors import FofbError

from ..records import Records
from .addresses import (
    ANYWHERE,
    EVERYONE,
    beacon_addresses,
    ignored_hosts,
    interfaces,
    networks_of,
    server_port,
)
from .channel import Channel
from .circuit import Circuit
from .sources import Sources

log = logging.getLogger(__name__)

MAX_CLIENTS = 4096
RESERVED_FILES = 256  # which clients cannot take from the store, the stream and the post-mortems


class _Context(Context):  # type: ignore[misc]
    CircuitClass = Circuit

    def __init__(self, records: Records) -> None:
        super().__init__({}, interfaces())
        self.records, self._sources = records, Sources(records)
        self.ca_server_port, self._ignored = server_port(), ignored_hosts()
        self.update_turn = asyncio.Lock()
        self._beacon_addresses = beacon_addresses(self.interfaces)
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most_clients = min(MAX_CLIENTS, max(files - RESERVED_FILES, files // 2))
        self._turned_away = ""

    def __getitem__(self, name: str) -> Channel:
        try:
            return Channel(self._sources, name)
        except ValueError as error:
            raise KeyError(name) from error

    def count_clients(self) -> tuple[int, int]:
        return len(self.circuits), sum(len(client.channels) for client in self.circuits)

    async def tcp_handler(self, client: Any, address: tuple[str, int] | None) -> None:
        if address and self._has_room_for(address[0]):
            await super().tcp_handler(client, address)
        else:
            client.close()

    def _has_room_for(self, host: str) -> bool:
        """Return whether `host` may open another connection.

        A host may hold only as many connections as are left, so it cannot shut out the rest.
        """
        held = sum(client.circuit.host == host for client in self.circuits)
        if held < self._most_clients - len(self.circuits):
            return True
        if host != self._turned_away:
            log.warning("turned away a client at %s, which has %d connections", host, held)
        self._turned_away = host
        return False

    async def _broadcaster_queue_iteration(self, address: tuple[str, int], commands: Any) -> None:
        """Answer searches by UDP, unless the host is ignored.

        As in EPICS Base, an ignored host loses only these searches.
        """
        if address[0] not in self._ignored:
            await super()._broadcaster_queue_iteration(address, commands)

    async def broadcast_beacon_loop(self) -> None:
        """Send beacons to our own list of addresses.

        The list that caproto makes ignores the repeater's port, and the interfaces that are served.
        """
        for _, unwanted in self.beacon_socks.values():  # type: ignore[has-type]
            unwanted.close()
        self.beacon_socks = {}
        host = self.interfaces[0] if len(self.interfaces) == 1 else ANYWHERE
        for address in self._beacon_addresses:
            sender = _create_udp_socket()
            try:
                sender.connect(address)
            except OSError as error:
                log.warning("cannot send beacons to %s:%d: %s", *address, error)
                sender.close()
            else:
                self.beacon_socks[address] = host, _UdpTransportWrapper(sender, address)
        await super().broadcast_beacon_loop()

    async def hear_broadcasts(self, interface: str, sockets: ExitStack) -> None:
        """Listen for broadcast searches on the networks of `interface`.

        Linux gives no broadcasts to a socket that is bound to one address. Replies still leave by
        that socket.
        """
        protocol = _DatagramProtocol(self, interface, self.broadcaster_datagram_queue)

        async def listen(host: str, device: str = "") -> None:
            listener = sockets.enter_context(_create_udp_socket())
            if device:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
            listener.bind((host, self.ca_server_port))
            loop = asyncio.get_running_loop()
            transport, _ = await loop.create_datagram_endpoint(lambda: protocol, sock=listener)
            sockets.callback(transport.close)

        for device, broadcast in [] if interface == ANYWHERE else networks_of(interface):
            await listen(broadcast)
            with suppress(PermissionError):  # before Linux 5.7. libca does not search there.
                await listen(EVERYONE, device)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Filter out caproto's log of a beacon that no repeater hears, which is harmless."""
    return not str(record.msg).startswith("Failed to send beacon")


async def serve_channel_access(records: Records, on_ready: Callable[[], None]) -> None:
    """Serve until cancelled, where the EPICS_CA and EPICS_CAS variables say."""
    for name in ("caproto.circ", "caproto.ctx"):
        logging.getLogger(name).setLevel(logging.ERROR)
        logging.getLogger(name).addFilter(_is_worth_logging)
    warnings.filterwarnings("ignore", "ReadResponse was deprecated")
    context = _Context(records)
    records.scope.health.count_clients = context.count_clients

    async def started(_: object) -> None:
        on_ready()

    try:
        with ExitStack() as sockets:
            for interface in context.interfaces:
                await context.hear_broadcasts(interface, sockets)
            await context.run(startup_hook=started)
    except (CaprotoError, OSError) as error:
        raise FofbError(
            f"cannot serve Channel Access on {', '.join(context.interfaces)}: "
            f"{error.__cause__ or error}"
        ) from error
