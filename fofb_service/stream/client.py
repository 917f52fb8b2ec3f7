"""A blocking client that reconnects, and accounts for every frame that it does not get."""

import select
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .codec import Block, Decoder, ProtocolError, Subscription
from .continuity import Continuity, Run
from .rate import SteadyRate

TIMEOUT_S = 3.0
RETRY_S = 0.25
ASK_AGAIN_S = 5.0  # the least time between two questions about the rate
ASK_TIMEOUT_S = 0.25  # frames wait meanwhile, and the archiver keeps only 1.6 s of them
LATEST_TIME_US = 2**32 * 10**6  # the year 2106


class StreamClient:
    """This client reads frames from the FA archiver.

    Iterate over `runs` in one thread. Any thread may read the rest, or call `stop`.

    Each client has a connection of its own. A run's frames are never reused, so they may be kept.
    """

    def __init__(
        self, host: str, port: int, ids: Iterable[int], sample_rate_hz: float, decimation: int = 1
    ) -> None:
        self._address = host, port
        self.ids = tuple(sorted({0, *map(int, ids)}))
        """The ids that each frame holds, in order."""
        self._rate, self._decimation = SteadyRate(sample_rate_hz), decimation
        self._stopping = threading.Event()
        self._socket: socket.socket | None = None
        self.continuity = Continuity(decimation, sample_rate_hz / decimation)
        self.fault: str | None = f"not yet connected to the FA archiver at {host}:{port}"
        """The reason that no frames are coming, or None."""
        self.drained = False
        """Whether the latest run was the last that had arrived."""

    def stop(self) -> None:
        self._stopping.set()
        if connection := self._socket:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def runs(self) -> Iterator[Run]:
        """Yield runs of frames until `stop` is called, reconnecting as needed.

        While there is no stream, nothing is yielded and `fault` says why.
        """
        while not self._stopping.is_set():
            try:
                yield from self._subscribe(self._check_server(TIMEOUT_S))
            except (OSError, ProtocolError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or error
                self.fault = "no stream from the FA archiver at {}:{}: {}".format(
                    *self._address, cause
                )
            self.continuity.interrupt()
            self._stopping.wait(RETRY_S)

    def _connect(self, command: bytes, timeout_s: float) -> socket.socket:
        self._socket = connection = socket.create_connection(self._address, timeout_s)
        with suppress(OSError):  # the read that follows reports it
            connection.sendall(command)
        return connection

    def _check_server(self, timeout_s: float) -> int:
        """Ask the server for its rate and decimation, check them, and return its number of ids."""
        with self._connect(b"CFCK\n", timeout_s) as connection, connection.makefile("rb") as file:
            reply = file.read(256)
        try:
            rate, decimation, id_count = map(float, reply.split())
        except ValueError:
            raise ProtocolError(f"it answered CFCK with {reply[:40]!r}") from None
        self._rate.hear(rate)
        self.continuity.rate_hz = self._rate.hz / self._decimation
        if self._decimation not in (1, decimation):
            raise ProtocolError(
                f"it decimates by {decimation:g}, but stream.decimation is {self._decimation}"
            )
        if not self.ids[-1] < id_count <= 2**16:
            raise ProtocolError(f"it has {id_count:g} ids, so no id {self.ids[-1]}")
        return int(id_count)

    def _subscribe(self, id_count: int) -> Iterator[Run]:
        wanted = Subscription(self.ids, "TE", uncorked=True, decimated=self._decimation > 1)
        subscription = wanted.covering(id_count)
        columns = None if subscription == wanted else np.searchsorted(subscription.ids, self.ids)
        asked = time.monotonic()
        with self._connect(subscription.command(id_count), TIMEOUT_S) as connection:
            for block in self._blocks(connection, Decoder(subscription)):
                if (block.time_us or 0) > LATEST_TIME_US:
                    raise ProtocolError(f"it stamped a block {block.time_us} µs after 1970")
                doubted = self._rate.doubted_by(block, self._decimation)
                if doubted and time.monotonic() - asked > ASK_AGAIN_S:
                    with suppress(OSError):  # the stream itself is still sound
                        self._check_server(ASK_TIMEOUT_S)
                    self._socket, asked = connection, time.monotonic()
                if columns is not None:
                    block = replace(block, frames=block.frames.take(columns, axis=1))
                self.fault = None
                yield from self.continuity.split(block)

    def _blocks(self, connection: socket.socket, decoder: Decoder) -> Iterator[Block]:
        buffer = memoryview(bytearray(2**20))
        waiting = select.poll()
        waiting.register(connection, select.POLLIN)
        waited_s, since = 0.0, time.monotonic()
        while not self._stopping.is_set() and (size := connection.recv_into(buffer)):
            waited_s += min(time.monotonic() - since, 1.0)  # more may be our own process's stall
            blocks = decoder.feed(buffer[:size])
            for block in blocks:
                self.drained, waited_s = block is blocks[-1] and not waiting.poll(0), 0.0
                yield block
            if waited_s > TIMEOUT_S:
                raise ProtocolError(f"it has not sent a whole block in {TIMEOUT_S:g} s")
            since = time.monotonic()
        raise ProtocolError("it ended mid-frame" if decoder.mid_frame else "it closed the stream")
