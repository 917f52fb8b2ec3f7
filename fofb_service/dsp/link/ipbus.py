"""A window behind an IPbus target, over UDP.

The target runs only the packet id that it expects next. So a packet may be repeated until it is
answered, and acts once at most; and another host shows itself by using up ids.
"""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Words
from ...config.dsp import IpbusTarget
from . import ipbus_codec as codec
from .base import LinkError, Read, WindowTakenError, Write
from .ipbus_codec import ControlPacket, TargetStatus

FIRST_WAIT_S = 0.02
"""For a reply, as in CERN's ControlHub. It doubles at each try, for a target that is only slow."""
LONGEST_WAIT_S = 0.16
GIVE_UP_S = 1.2
"""On one packet. With a poll's period, that shows a cut link within 2 s."""
LISTEN_S = 0.25
"""Before taking up a target. An IOC that drives it polls five times in that while."""
RIVAL_S = 3.0
"""How long another host counts as present after its last packet. It outlasts that host's stalls."""
KNOCK_IDS = 20
"""A host that stands by uses one id for each so many of the driver's, which is about one a second.
So the driver knows of it, and two that stand by do not keep each other waiting."""


class IpbusLink:
    def __init__(self, target: IpbusTarget, base: int = 0) -> None:
        """The window starts at word `base` of the target."""
        self.name, self._target, self._base = str(target), target, base
        self._turnstile, self._wire = threading.Lock(), threading.Lock()
        self._socket: socket.socket | None = None
        self._address: tuple[socket.AddressFamily, Any] | None = None
        self._packet_words = codec.PACKET_WORDS
        self._next_id: int | None = None
        """None until the target has been taken up."""
        self._knocked_id: int | None = None
        self._rival_seen = -RIVAL_S
        self._failure: LinkError | None = None

    @property
    def contested(self) -> bool:
        return time.monotonic() - self._rival_seen < RIVAL_S

    def transfer(self, *accesses: Read | Write) -> list[Words]:
        if self._next_id is None:
            with self._turn():
                pass  # takes up the target, which sets the packets' size
        pieces: list[Words] = [np.zeros(0, np.uint32)]
        for packet in codec.packets(accesses, self._base, self._packet_words):
            deadline = time.monotonic() + GIVE_UP_S
            with self._turn():
                pieces += self._exchange(packet, deadline)
        ends = np.cumsum([access.length for access in accesses if isinstance(access, Read)])
        return np.split(np.concatenate(pieces), ends.astype(int))[:-1]

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._address = self._next_id = None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """The wire, for one packet.

        A thread waits for it inside the turnstile, so the one that has it cannot take it twice
        running. That is how Open gets through during a load.
        """
        failure = self._failure
        with self._turnstile:
            self._wire.acquire()
        try:
            if self._failure is not failure:  # it waited behind a packet that was given up
                raise LinkError(self._failure)
            if self._next_id is None:
                self._take_up()
            yield
        except (OSError, UnicodeError) as error:
            self.close()
            cause = getattr(error, "strerror", None) or error
            self._failure = LinkError(f"the link to {self.name} is down: {cause}")
            raise self._failure from error
        finally:
            self._wire.release()

    def _take_up(self) -> None:
        """Listen first, so that a host that drives the target is left to do so."""
        if self._address is None:
            found = socket.getaddrinfo(self._target.host, self._target.port, type=socket.SOCK_DGRAM)
            self._address = found[0][0], found[0][4]
        before = self._status(time.monotonic() + LISTEN_S)
        time.sleep(LISTEN_S)
        status = self._status(time.monotonic() + LISTEN_S)
        # One id may be a knock, or a late packet of our own.
        if codec.ids_between(before.expected_id, status.expected_id) > 1:
            self._rival_seen = time.monotonic()
            self._knock(status.expected_id)
        if self.contested:
            raise WindowTakenError(self.name)
        self._socket = self._connect()
        self._packet_words, self._next_id = status.packet_words, status.expected_id

    def _knock(self, packet_id: int) -> None:
        if self._knocked_id is None or codec.ids_between(self._knocked_id, packet_id) >= KNOCK_IDS:
            self._knocked_id = packet_id
            with self._connect() as spare:
                spare.send(ControlPacket([Read(self._base, 1)]).request(packet_id))

    def _exchange(self, packet: ControlPacket, deadline: float) -> list[Words]:
        assert self._socket and self._next_id
        packet_id, waits, ran = self._next_id, _waits(), False
        while True:
            datagram = codec.resend_request(packet_id) if ran else packet.request(packet_id)
            reply = _ask(self._socket, datagram, next(waits), partial(codec.is_reply, packet_id))
            if reply is not None:
                self._next_id = codec.id_after(packet_id)
                if (found := packet.parse(reply)) is not None:
                    return found
            if time.monotonic() > deadline:
                raise TimeoutError("the target does not answer")
            expected_id = self._status(deadline).expected_id
            used = codec.ids_between(packet_id, expected_id)
            if used > 1 and expected_id == 1:
                raise ConnectionResetError("the target restarted")
            id_was_anothers = reply is not None
            if id_was_anothers or used > 1:
                self._rival_seen = time.monotonic()
            # Reads may run twice, so they need not wait for a reply that the target has dropped.
            if id_was_anothers or (not packet.writes and (ran or used > 1)):
                packet_id = expected_id
            ran = packet_id != expected_id

    def _status(self, deadline: float) -> TargetStatus:
        """Asked from a port of its own, as nothing in a late reply shows that it is stale."""
        with self._connect() as spare:
            waits = _waits()
            while True:
                reply = _ask(spare, codec.STATUS_REQUEST, next(waits), codec.parse_status)
                if reply and (status := codec.parse_status(reply)):
                    return status
                if time.monotonic() > deadline:
                    raise TimeoutError("the target does not answer")

    def _connect(self) -> socket.socket:
        assert self._address
        family, address = self._address
        made = socket.socket(family, socket.SOCK_DGRAM)
        try:
            made.connect(address)
        except OSError:
            made.close()
            raise
        return made


def _waits() -> Iterator[float]:
    wait_s = FIRST_WAIT_S
    while True:
        yield wait_s
        wait_s = min(2 * wait_s, LONGEST_WAIT_S)


def _ask(
    channel: socket.socket, datagram: bytes, wait_s: float, is_wanted: Callable[[bytes], object]
) -> bytes | None:
    """Send once, and pass over late replies to other packets. None if the wait runs out."""
    channel.send(datagram)
    deadline = time.monotonic() + wait_s
    with suppress(TimeoutError):
        while wait_s > 0:
            channel.settimeout(wait_s)
            if is_wanted(reply := channel.recv(2**16)):
                return reply
            wait_s = deadline - time.monotonic()
    return None
