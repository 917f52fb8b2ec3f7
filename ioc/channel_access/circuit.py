"""Serves one client's connection. Whatever goes wrong here ends this connection at most."""

import asyncio
import logging
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import caproto as ca
from caproto import AccessRights, CAStatus, ChannelType
from caproto.asyncio.server import VirtualCircuit
from caproto.server.common import DisconnectedCircuit

from fofb_service.errors import FofbError
from fofb_service.supervisor import Client

from ..values import printable
from .channel import Channel, Monitor
from .outbox import BadClient, Outbox

log = logging.getLogger(__name__)

MAX_CHANNELS = MAX_MONITORS = 10_000
MAX_REQUEST_BYTES = 2**20  # 26,000 elements of the widest type
MAX_PUTS = 64  # under way at once. A client with more is not read from until one ends.
QUICK_PUT_S = 0.001


def _without_search_payload(reply: Any) -> Any:
    """Drop the payload from a search's reply, as EPICS Base does over TCP.

    JCA fails on caproto's eight bytes.
    """
    if not isinstance(reply, ca.SearchResponse):
        return reply
    reply.header.payload_size = 0
    return ca.SearchResponse.from_components(reply.header, b"")


class Circuit(VirtualCircuit):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.who = Client("", "", self.circuit.host)
        self.channels: dict[int, Channel] = {}
        """The client's channels, by the server's id for each."""
        self._outbox = Outbox(self.circuit, self.client.writer, self.context.update_turn)
        self._monitors: dict[int, Monitor] = {}
        self._puts: set[asyncio.Task[None]] = set()

    @property
    def _greeted(self) -> bool:
        return self.circuit.states[ca.SERVER] is ca.CONNECTED

    async def run(self) -> None:
        with self._ending_on_error():
            connection = self.client.writer.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._sender = self.tasks.create(self.subscription_queue_loop())

    async def subscription_queue_loop(self) -> None:
        with self._ending_on_error():
            await self._outbox.run()

    async def recv(self) -> None:
        """Read requests and serve them all before reading more, so that they cannot pile up."""
        with self._ending_on_error():
            for command in self._parsed(await self.client.recv(4096)):
                began = time.thread_time()
                # libca repeats its version, with another priority, before each search by TCP.
                if not (isinstance(command, ca.VersionRequest) and self._greeted):
                    self._check(command)
                    self._outbox.send(*await self._process_command(command))
                await self._outbox.pace(began)
        if not self.connected:
            self._sender.cancel()
            for channel_id in list(self.channels):
                self._forget_channel(channel_id)
            await asyncio.gather(*self._puts)  # a put goes on without its client
            raise DisconnectedCircuit

    @contextmanager
    def _ending_on_error(self) -> Iterator[None]:
        try:
            yield
            return
        except (OSError, DisconnectedCircuit):
            pass
        except (BadClient, ca.CaprotoError) as error:
            log.warning("dropped the client %s: %s", self.who, printable(str(error)))
        except Exception:
            log.exception("dropped the client %s", self.who)
        self.connected = False
        self.client.writer.transport.abort()

    def _parsed(self, received: bytes) -> Any:
        if len(self.circuit._data) > MAX_REQUEST_BYTES:
            raise BadClient("its request is too long")
        try:
            return self.circuit.recv(received)[0]
        except Exception as error:  # caproto's parser raises all kinds
            raise BadClient(f"its request is malformed: {error}") from error

    def _check(self, command: Any) -> None:
        """Check a request by caproto's state machine, and against our limits."""
        if isinstance(command, ca.CreateChanRequest):
            if command.cid in self.circuit.channels or len(self.channels) >= MAX_CHANNELS:
                raise BadClient(f"it has that channel already, or {MAX_CHANNELS} of them")
            ca.ServerChannel("", self.circuit, command.cid)  # nameless, or it would parse filters
        if isinstance(command, ca.EventAddRequest) and (
            command.subscriptionid in self._monitors or len(self._monitors) >= MAX_MONITORS
        ):
            raise BadClient(f"it has that monitor already, or {MAX_MONITORS} of them")
        try:
            self.circuit.process_command(command)
            if isinstance(command, ca.ReadNotifyRequest | ca.ReadRequest | ca.EventAddRequest):
                ChannelType(command.header.data_type)
        except (KeyError, ValueError) as error:
            raise BadClient(f"there is no such channel or type: {error}") from error

    async def _process_command(self, command: Any) -> list[Any]:
        match command:
            case ca.ReadNotifyRequest() | ca.ReadRequest():
                channel = self.channels[command.sid]
                reply = channel.reply(command, channel.source.sample())
                if isinstance(reply, ca.ErrorResponse):
                    del self.circuit._ioids[command.ioid]
                return [reply]
            case ca.WriteNotifyRequest() | ca.WriteRequest():
                await self._start_put(command)
            case ca.EventAddRequest():
                monitor = Monitor(self.channels[command.sid], command, self._outbox.add_update)
                self._monitors[command.subscriptionid] = monitor
                monitor.start()
            case ca.EventCancelRequest():
                self._outbox.forget(self._monitors.pop(command.subscriptionid))
                channel = self.circuit.channels_sid[command.sid]
                return [channel.unsubscribe(command.subscriptionid, command.data_type, 0)]
            case ca.EventsOffRequest():
                self._outbox.hold_updates()
            case ca.EventsOnRequest():
                self._outbox.release_updates()
            case ca.SearchRequest():
                return [_without_search_payload(r) for r in await super()._process_command(command)]
            case ca.CreateChanRequest():
                self._create_channel(command)
            case ca.ClearChannelRequest():
                channel = self.circuit.channels[command.cid]
                self._forget_channel(channel.sid)
                return [channel.clear()]
            case ca.ClientNameRequest() if not self.channels:  # they settle its access rights
                self.who = replace(self.who, user=printable(command.name))
            case ca.HostNameRequest() if not self.channels:
                self.who = replace(self.who, host=printable(command.name))
            case _:
                return list(await super()._process_command(command))
        return []

    def _create_channel(self, request: Any) -> None:
        try:
            channel = self.context[request.name]
        except KeyError:
            self._outbox.send(ca.CreateChFailResponse(request.cid))
            del self.circuit.channels[request.cid]
            return
        channel.client_id, server_id = request.cid, self.circuit.new_channel_id()
        self.channels[server_id] = channel
        rights = AccessRights.READ | AccessRights.WRITE * self._may_write(channel)
        native = channel.source.properties.native
        self._outbox.send(
            ca.AccessRightsResponse(request.cid, rights),
            ca.CreateChanResponse(native, channel.length, request.cid, server_id),
        )

    def _forget_channel(self, server_id: int) -> None:
        for monitor in list(self.channels.pop(server_id).monitors):
            self._outbox.forget(self._monitors.pop(monitor.request.subscriptionid))
            del self.circuit.event_add_commands[monitor.request.subscriptionid]

    def _may_write(self, channel: Channel) -> bool:
        record, field = channel.source.record, channel.source.field
        return field in ("VAL", "PROC") and self.context.records.may_write(record, self.who)

    async def _start_put(self, request: Any) -> None:
        """Start a put in a task of its own, and wait briefly for it.

        A quick put is done before the next request, and counts as this client's work.
        """
        put = self.tasks.create(self._put(self.channels[request.sid], request))
        self._puts.add(put)
        put.add_done_callback(self._puts.discard)
        patience_s = QUICK_PUT_S if len(self._puts) < MAX_PUTS else None
        await asyncio.wait(self._puts, timeout=patience_s, return_when=asyncio.FIRST_COMPLETED)

    async def _put(self, channel: Channel, request: Any) -> None:
        """Carry out a put, and complete it after the monitors' updates that it caused."""
        with self._ending_on_error():
            status, reason = CAStatus.ECA_NORMAL, ""
            try:
                await self._write(channel, request)
            except FofbError as error:
                allowed, reason = self._may_write(channel), str(error)
                status = CAStatus.ECA_PUTFAIL if allowed else CAStatus.ECA_NOWTACCESS
            if isinstance(request, ca.WriteNotifyRequest):
                count = min(request.data_count, channel.length)
                reply = ca.WriteNotifyResponse(request.data_type, count, status, request.ioid)
                failed = status is not CAStatus.ECA_NORMAL
                errors = [channel.error(self._unclaimed(request), status, reason)] if failed else []
                self._outbox.complete_after_updates(*errors, reply)
            elif status is not CAStatus.ECA_NORMAL:
                self._outbox.send(channel.error(request, status, reason))

    def _unclaimed(self, request: Any) -> Any:
        """Return the request under an id that the client is not using, for an error to quote.

        caproto's synchronous client raises only on an error message. libca and JCA want a failed
        completion, and ignore the message unless its id is one of theirs: then JCA never completes.
        """
        used = self.circuit._ioids.keys() | self._monitors.keys()
        header = type(request.header).from_buffer_copy(request.header)
        header.parameter2 = next(number for number in range(2**32 - 1, 0, -1) if number not in used)
        return SimpleNamespace(header=header)

    async def _write(self, channel: Channel, request: Any) -> None:
        record, field = channel.source.record, channel.source.field
        if request.data_type in (ChannelType.PUT_ACKS, ChannelType.PUT_ACKT):
            return  # alarms are acknowledged in the alarm server, not here
        if field not in ("VAL", "PROC"):
            raise FofbError("a record's fields are read-only")
        written = channel.written(request)
        await self.context.records.put(record, 1 if field == "PROC" else written, self.who)
