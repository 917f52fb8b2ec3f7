"""A blocking client that reconnects, and accounts for every frame that it does not get."""

import select
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Int32s
from .codec import Block, Decoder, ProtocolError, Subscription

TIMEOUT_S = 3.0
RETRY_S = 0.25
RATE_TOLERANCE = 0.02  # Diamond's nominal 10 kHz is 10,072 Hz


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive frames."""

    frames: Int32s
    """Frames x ids x 2. The first id is the counter."""
    end_time: float
    """Unix time just after the last frame, by the archiver's clock."""
    after_gap: bool


class Continuity:
    """Follows the counter of id 0, which steps by `step` modulo 2^32."""

    def __init__(self, step: int, rate_hz: float) -> None:
        self._step, self._rate_hz = step, rate_hz
        self._last: tuple[int, float] | None = None
        self._reconnected = False
        self.frames = 0
        self.lost = 0
        self.repeats = 0
        """Times that the counter stood still or went back."""
        self.gaps = 0
        """Breaks of any kind."""

    def interrupt(self) -> None:
        """The connection ended, so the next frame may be from a source that started afresh."""
        self._reconnected = True

    def split(self, block: Block) -> Iterator[Run]:
        counters = block.frames[:, 0, 0].view(np.uint32)
        start = (block.time_us or 0) / 1e6
        period = (block.duration_us or 0) / 1e6 / len(counters)
        breaks = np.flatnonzero(np.diff(counters) != self._step) + 1
        for first, stop in pairwise([0, *breaks.tolist(), len(counters)]):
            follows = self._account(int(counters[first]), start + first * period)
            self.frames += stop - first
            self._last = int(counters[stop - 1]), start + stop * period
            yield Run(block.frames[first:stop], self._last[1], not follows)

    def _account(self, counter: int, time: float) -> bool:
        reconnected, self._reconnected = self._reconnected, False
        if self._last is None:
            return False
        jump = (counter - self._last[0] + 2**31) % 2**32 - 2**31
        if jump == self._step:
            return True
        self.gaps += 1
        missed, by_clock = jump // self._step - 1, round((time - self._last[1]) * self._rate_hz)
        if reconnected and (jump <= 0 or abs(missed - by_clock) > 10 * self._rate_hz):
            self.lost += max(by_clock, 0)  # the counter started again, so only the clock can tell
        elif jump > 0:
            self.lost += max(missed, 0)
        else:
            self.repeats += 1
        return False


class StreamClient:
    """Iterate over `runs` in one thread; read the rest, or call `stop`, from any."""

    def __init__(
        self, host: str, port: int, ids: tuple[int, ...], sample_rate_hz: float, decimation: int = 1
    ) -> None:
        self._address = host, port
        self._subscription = Subscription(
            tuple(sorted({0, *ids})), "TE", uncorked=True, decimated=decimation > 1
        )
        self._sample_rate_hz, self._decimation = sample_rate_hz, decimation
        self._stopping = threading.Event()
        self._socket: socket.socket | None = None
        self.continuity = Continuity(decimation, sample_rate_hz / decimation)
        self.fault: str | None = f"not yet connected to the FA archiver at {host}:{port}"
        """Why no frames are coming, or None."""
        self.drained = False
        """Whether the latest run was the last that had arrived."""

    def stop(self) -> None:
        self._stopping.set()
        if connection := self._socket:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def runs(self) -> Iterator[Run]:
        while not self._stopping.is_set():
            try:
                yield from self._subscribe(self._check_server())
            except (OSError, ProtocolError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or error
                self.fault = "no stream from the FA archiver at {}:{}: {}".format(
                    *self._address, cause
                )
            self.continuity.interrupt()
            self._stopping.wait(RETRY_S)

    def _connect(self, command: bytes) -> socket.socket:
        self._socket = socket.create_connection(self._address, TIMEOUT_S)
        with suppress(OSError):  # the read that follows reports it
            self._socket.sendall(command)
        return self._socket

    def _check_server(self) -> int:
        """Returns the server's id count."""
        with self._connect(b"CFCK\n") as connection, connection.makefile("rb") as file:
            reply = file.read(256)
        try:
            rate, decimation, id_count = map(float, reply.split())
        except ValueError:
            raise ProtocolError(f"it answered CFCK with {reply[:40]!r}") from None
        if not abs(rate / self._sample_rate_hz - 1) <= RATE_TOLERANCE:
            raise ProtocolError(
                f"it runs at {rate:g} Hz, but sample_rate_hz is {self._sample_rate_hz:g}"
            )
        if self._decimation not in (1, decimation):
            raise ProtocolError(
                f"it decimates by {decimation:g}, but stream.decimation is {self._decimation}"
            )
        if not self._subscription.ids[-1] < id_count <= 2**16:
            raise ProtocolError(f"it has {id_count:g} ids, so no id {self._subscription.ids[-1]}")
        return int(id_count)

    def _subscribe(self, id_count: int) -> Iterator[Run]:
        decoder = Decoder(self._subscription)
        buffer = memoryview(bytearray(2**20))
        with self._connect(self._subscription.command(id_count)) as connection:
            waiting = select.poll()
            waiting.register(connection, select.POLLIN)
            while size := connection.recv_into(buffer):
                for block in decoder.feed(buffer[:size]):
                    self.fault, self.drained = None, not waiting.poll(0)
                    yield from self.continuity.split(block)
        raise ProtocolError("it ended mid-frame" if decoder.mid_frame else "it closed the stream")
