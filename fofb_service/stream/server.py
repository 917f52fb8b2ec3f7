"""Serves live frames as the FA archiver does. It has no history."""

import queue
import socket
import socketserver
import threading
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..config import PLANES, Plane
from ..errors import FofbError
from .codec import MAX_COMMAND_BYTES, Block, ProtocolError, Subscription, encode_block
from .decimate import Decimator
from .ids import StreamIds

BLOCK_FRAMES = 256
BACKLOG_BLOCKS = 200  # 5 s at 10 kHz; a client further behind is cut off, never skipped
WRITE_TIMEOUT_S = 10.0


class _Subscriber:
    def __init__(self, subscription: Subscription) -> None:
        self.subscription = subscription
        self.blocks: queue.SimpleQueue[Block] = queue.SimpleQueue()
        self.cut_off = False


class StreamServer(socketserver.ThreadingTCPServer):
    """This server streams frames to each client from its own thread, so `publish` never waits."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(
        self,
        host: str,
        port: int,
        ids: StreamIds,
        rate_hz: float,
        decimation: int,
        planes: Collection[Plane] = PLANES,
    ) -> None:
        self._ids, self._rate_hz, self._decimation = ids, rate_hz, decimation
        self._new_decimator = partial(Decimator, decimation, rate_hz, planes)
        self._decimator: Decimator | None = None
        self._subscribers: set[_Subscriber] = set()
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise FofbError(
                f"cannot serve the stream on {host}:{port}: {error.strerror}; "
                "see stream.host and stream.port"
            ) from error
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def server_close(self) -> None:
        for subscriber in self._subscribers.copy():
            subscriber.cut_off = True
        super().server_close()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def publish(self, block: Block) -> None:
        """Send the next BLOCK_FRAMES frames of `ids.all`. The caller must not reuse them."""
        subscribers = self._subscribers.copy()
        decimated = []
        if any(subscriber.subscription.decimated for subscriber in subscribers):
            self._decimator = self._decimator or self._new_decimator()
            decimated = self._decimator.feed(block)
        else:
            self._decimator = None
        for subscriber in subscribers:
            subscriber.cut_off |= subscriber.blocks.qsize() >= BACKLOG_BLOCKS
            if not subscriber.cut_off:
                for each in decimated if subscriber.subscription.decimated else [block]:
                    subscriber.blocks.put(each)

    def finish_request(self, request: socket.socket, client_address: object) -> None:  # type: ignore[override]
        with suppress(OSError):  # the client went away
            try:
                self._serve(request)
            except ProtocolError as error:
                request.sendall(f"{error}\n".encode())

    def _serve(self, client: socket.socket) -> None:
        client.settimeout(1.0)
        line = b""
        with client.makefile("rb") as file, suppress(TimeoutError):
            line = file.readline(MAX_COMMAND_BYTES)
        client.settimeout(WRITE_TIMEOUT_S)
        if not line.endswith(b"\n"):
            raise ProtocolError("Unfinished or overlong command")
        command = line[:-1].decode("latin-1")
        if command.startswith("C"):
            client.sendall("".join(map(self._setting, command[1:])).encode())
        elif command.startswith("S"):
            self._stream(client, Subscription.parse(command, self._ids.count))
        else:
            raise ProtocolError("No history here" if command[:1] == "R" else "Invalid command")

    def _setting(self, letter: str) -> str:
        if letter == "L":
            devices = {"BPM": self._ids.bpms, "COR": self._ids.correctors}
            return "".join(
                f" {i} X Y {kind}-{number:03}\n"
                for kind, ids in devices.items()
                for number, i in enumerate(ids, 1)
            )
        settings = {
            "F": f"{self._rate_hz:f}",
            "C": self._decimation,
            "K": self._ids.count,
            "V": "1.1",
            "d": 64,
            "D": 256,
            "T": "0.000000",
            "U": "0.000000",
            "M": "0" * (self._ids.count // 4),
            "E": -1,
            "N": "fofb-emulator",
        }
        return f"{settings.get(letter, 'Unknown command')}\n"

    def _stream(self, client: socket.socket, subscription: Subscription) -> None:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        carried = self._ids.all
        columns = np.searchsorted(carried, subscription.ids).clip(max=len(carried) - 1)
        unused = np.flatnonzero(~np.isin(subscription.ids, carried))
        subscriber, first = _Subscriber(subscription), True
        self._subscribers.add(subscriber)
        try:
            while not subscriber.cut_off:
                with suppress(queue.Empty):
                    block = subscriber.blocks.get(timeout=0.2)
                    if subscription.ids != carried:
                        block = replace(block, frames=block.frames.take(columns, axis=1))
                        block.frames[:, unused] = 0
                    client.sendall(encode_block(subscription, block, first))
                    first = False
        finally:
            self._subscribers.discard(subscriber)
