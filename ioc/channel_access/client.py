"""The client of the permit, `reload` and `hand-over`, on caproto's protocol code.

caproto's own clients know nothing of EPICS_CA_NAME_SERVERS, and never return to a server that they
have dropped for being silent.
"""

import asyncio
import getpass
import random
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv4Address
from typing import Any

import caproto as ca

from fofb_service.errors import FofbError

from .addresses import Address, name_servers, search_addresses

SEARCH_AGAIN_S = 0.5
VERSION = ca.DEFAULT_PROTOCOL_VERSION
_RESOLVER = ThreadPoolExecutor(1, "resolver")  # or a silent DNS would take all the shared threads


class NoAnswerError(FofbError):
    """The PV was not found, or its server has gone or is silent."""


class _Connection:
    def __init__(
        self, address: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.circuit = ca.VirtualCircuit(ca.CLIENT, address, priority=0)
        self._reader, self.writer = reader, writer
        self._received: deque[Any] = deque()

    @classmethod
    async def to(cls, address: Address) -> "_Connection":
        address = await _resolved(address)
        self = cls(address, *await asyncio.open_connection(*address))
        names = ca.HostNameRequest(socket.gethostname()), ca.ClientNameRequest(_user())
        self.send(ca.VersionRequest(0, VERSION), *names)
        return self

    def send(self, *requests: Any) -> None:
        self.writer.write(b"".join(self.circuit.send(*requests)))

    async def receive(self, wanted: Callable[[Any], bool]) -> Any:
        while True:
            while not self._received:
                if not (data := await self._reader.read(2**16)):
                    raise ConnectionResetError
                self._received += self.circuit.recv(data)[0]
            self.circuit.process_command(message := self._received.popleft())
            if isinstance(message, ca.CreateChFailResponse | ca.ServerDisconnResponse):
                raise ConnectionResetError
            if wanted(message):
                return message


class ChannelClient:
    """This client reads and writes PVs, one request at a time.

    After any failure it searches for each PV afresh.
    """

    def __init__(self) -> None:
        self._searched, self._name_servers = search_addresses(), name_servers()
        self._connections: dict[Address, _Connection] = {}
        self._channels: dict[str, tuple[_Connection, Any]] = {}

    async def read(self, name: str, data_type: int, timeout_s: float, count: int = 0) -> Any:
        """Read a PV, and return caproto's reply, or None if the server refuses.

        Raises NoAnswerError if the server does not answer.
        """
        async with self._channel(name, timeout_s) as (connection, channel):
            request = channel.read(data_type, count or None)
            return await _exchange(connection, request, ca.ReadNotifyResponse)

    async def write(self, name: str, numbers: Any, timeout_s: float) -> bool:
        """Write a PV, and return whether the put succeeded.

        Raises NoAnswerError if the server does not answer.
        """
        async with self._channel(name, timeout_s) as (connection, channel):
            request = channel.write(numbers, ca.ChannelType.DOUBLE, len(numbers), notify=True)
            return await _exchange(connection, request, ca.WriteNotifyResponse) is not None

    def close(self) -> None:
        for connection in self._connections.values():
            connection.writer.transport.abort()
        self._connections.clear()
        self._channels.clear()

    @asynccontextmanager
    async def _channel(self, name: str, timeout_s: float) -> AsyncIterator[tuple[_Connection, Any]]:
        try:
            async with asyncio.timeout(timeout_s):
                if name not in self._channels:
                    self._channels[name] = await self._connect(name)
                yield self._channels[name]
        except Exception as error:  # caproto's parser raises all kinds
            self.close()
            raise NoAnswerError(f"{name} does not answer") from error

    async def _connect(self, name: str) -> tuple[_Connection, Any]:
        if (address := await self._find(name)) not in self._connections:
            self._connections[address] = await _Connection.to(address)
        connection = self._connections[address]
        channel = ca.ClientChannel(name, connection.circuit)
        connection.send(channel.create())
        await connection.receive(lambda message: isinstance(message, ca.CreateChanResponse))
        return connection, channel

    async def _find(self, name: str) -> Address:
        """Return the first server to claim the name, and wait without end if none does."""
        search = ca.SearchRequest(name, random.randrange(2**16), VERSION)
        searches = [asyncio.create_task(_search_by_udp(search, self._searched))]
        searches += [asyncio.create_task(_search_by_tcp(search, s)) for s in self._name_servers]
        try:
            done, _ = await asyncio.wait(searches, return_when=asyncio.FIRST_COMPLETED)
            return done.pop().result()
        finally:
            for each in searches:
                each.cancel()
            await asyncio.gather(*searches, return_exceptions=True)


async def _exchange(connection: _Connection, request: Any, kind: type) -> Any:
    """Send a request, and return its reply, or None if the server refuses it.

    The first release, like other caproto servers, refuses with an error message alone.
    """

    def answers(message: Any) -> bool:
        if isinstance(message, ca.ErrorResponse):
            return bool(message.original_request.parameter2 == request.ioid)
        return isinstance(message, kind)  # no other request is under way

    connection.send(request)
    reply = await connection.receive(answers)
    return reply if reply.status.success and not isinstance(reply, ca.ErrorResponse) else None


async def _search_by_udp(search: Any, addresses: list[Address]) -> Address:
    loop, broadcaster = asyncio.get_running_loop(), ca.Broadcaster(ca.CLIENT)
    datagram = broadcaster.send(ca.VersionRequest(0, VERSION), search)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
        udp.setblocking(False)
        while True:
            for address in addresses:
                with suppress(OSError):  # the others may still be reached
                    await loop.sock_sendto(udp, datagram, await _resolved(address))
            with suppress(TimeoutError):
                async with asyncio.timeout(SEARCH_AGAIN_S):
                    while True:
                        data, sender = await loop.sock_recvfrom(udp, ca.MAX_UDP_RECV)
                        for reply in broadcaster.recv(data, sender):
                            if _answers(search, reply):
                                return _server_in(reply, sender[0])


async def _search_by_tcp(search: Any, name_server: Address) -> Address:
    while True:
        with suppress(OSError):
            connection = await _Connection.to(name_server)
            try:
                await connection.receive(lambda message: isinstance(message, ca.VersionResponse))
                while True:
                    connection.send(search)
                    with suppress(TimeoutError):
                        async with asyncio.timeout(SEARCH_AGAIN_S):
                            reply = await connection.receive(lambda m: _answers(search, m))
                            return _server_in(reply, connection.circuit.host)
            finally:
                connection.writer.transport.abort()
        await asyncio.sleep(SEARCH_AGAIN_S)


async def _resolved(address: Address) -> Address:
    host, port = address
    with suppress(ValueError):
        return str(IPv4Address(host)), port
    return await asyncio.wrap_future(_RESOLVER.submit(socket.gethostbyname, host)), port


def _answers(search: Any, message: Any) -> bool:
    return isinstance(message, ca.SearchResponse) and message.cid == search.cid


def _server_in(reply: Any, sender: str) -> Address:
    """Return the server's address from a search's reply.

    The addresses 255.255.255.255 and 0.0.0.0 mean whoever sent the reply.
    """
    return sender if reply.ip in ("255.255.255.255", "0.0.0.0") else reply.ip, reply.port


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user need have no name
        return ""
