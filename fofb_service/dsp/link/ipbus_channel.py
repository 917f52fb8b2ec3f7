"""The UDP side of an IPbus link: the target's status, and the one reply that belongs to an id.

The target runs only the packet id that it expects next. So a packet may be repeated until it is
answered, and acts once at most.
"""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from ...config.dsp import IpbusTarget
from . import ipbus_codec as codec
from .ipbus_codec import ControlPacket, TargetStatus

FIRST_WAIT_S = 0.02
"""The wait for a reply, as in CERN's ControlHub. It doubles at each try, for a slow target."""
LONGEST_WAIT_S = 0.16


class Channel:
    """The sockets to one target, for one thread at a time. Failures are raised as OSError.

    Deadlines are by `time.monotonic`.
    """

    def __init__(self, target: IpbusTarget) -> None:
        self._target = target
        self._socket: socket.socket | None = None
        self._address: tuple[socket.AddressFamily, Any] | None = None

    def close(self) -> None:
        """Close the socket, so that no late reply is heard. The next call opens another."""
        if self._socket:
            self._socket.close()
        self._socket = self._address = None

    def spend(
        self, packet_id: int, choose: Callable[[], ControlPacket], deadline: float
    ) -> bytes | TargetStatus:
        """Offer packets under `packet_id` until the target has run one, and return the reply.

        `choose` gives the packet just before each try. The reply may be to any packet that was sent
        under this id, by any host. If that reply cannot be had, the target's status is returned.
        """
        self._socket = self._socket or self._connect()
        waits, is_spent = _waits(), False
        while True:
            datagram = codec.resend_request(packet_id) if is_spent else choose().request(packet_id)
            reply = _ask(self._socket, datagram, next(waits), partial(codec.is_reply, packet_id))
            if reply is not None:
                return reply
            status = self.status(deadline)
            used = codec.ids_between(packet_id, status.expected_id)
            # Released responders keep one reply fewer than they say, where the ids wrap.
            if used > max(status.kept_replies - 1, 1) or (used and time.monotonic() > deadline):
                return status
            check_deadline(deadline)
            is_spent = used > 0

    def send_once(self, packet_id: int, packet: ControlPacket) -> None:
        """Send a packet, and do not wait to hear whether it ran."""
        with self._connect() as spare:
            spare.send(packet.request(packet_id))

    def status(self, deadline: float) -> TargetStatus:
        """Ask from a port of its own, as nothing in a late status reply shows that it is stale."""
        with self._connect() as spare:
            waits = _waits()
            while True:
                reply = _ask(spare, codec.STATUS_REQUEST, next(waits), codec.parse_status)
                if reply and (status := codec.parse_status(reply)):
                    return status
                check_deadline(deadline)

    def _connect(self) -> socket.socket:
        if self._address is None:
            found = socket.getaddrinfo(self._target.host, self._target.port, type=socket.SOCK_DGRAM)
            self._address = found[0][0], found[0][4]
        family, address = self._address
        made = socket.socket(family, socket.SOCK_DGRAM)
        try:
            made.connect(address)
        except OSError:
            made.close()
            raise
        return made


def check_deadline(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError("the target does not answer")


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
