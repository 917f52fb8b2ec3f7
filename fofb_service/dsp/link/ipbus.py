"""A window behind an IPbus target, which one host at a time may drive.

The target runs only the packet id that it expects next, which makes each packet a compare-and-swap:
one that runs under id n + 1 finds the window as id n left it, as far as any host is concerned. So a
host sends its accesses only in an unbroken sequence of its own packets, which starts with one that
found its token in the window. Another host's claim uses an id, and so breaks that sequence, however
long the first host is stopped and wherever it is in its work.

Ids come round again, and start afresh when the target does. So a write also needs a lease: the
sequence must have been sound more recently than any other host can have listened and claimed.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...arrays import Words
from ...config import PLANES, Plane
from ...config.dsp import IpbusTarget
from ..native import LAYOUT as L
from . import ipbus_codec as codec
from .base import LinkError, Read, WindowTakenError, Write
from .ipbus_channel import Channel, check_deadline
from .ipbus_codec import ControlPacket, TargetStatus
from .ipbus_owner import KNOCK_IDS, Holder, Rivals, Token

GIVE_UP_S = 1.2
"""The time for which one packet is tried. With a poll's period, that shows a cut link within 2
s."""
LISTEN_S = 0.25
"""The shortest silence before a claim. An IOC that drives a target polls five times in it."""
LEASE_S = 0.2
"""The time after a packet for which the owner may send writes. It is less than LISTEN_S, with a
margin."""


class IpbusLink:
    def __init__(
        self, target: IpbusTarget, base: int = 0, planes: Sequence[Plane] = PLANES
    ) -> None:
        """Link to the window that starts at word `base` of the target, and claim only `planes`."""
        self.name, self._base, self._planes = str(target), base, planes
        self._channel, self._rivals = Channel(target), Rivals()
        self._turnstile, self._wire = threading.Lock(), threading.Lock()
        self._packet_words = codec.PACKET_WORDS
        self._token: Token | None = None
        """The token of this host, for as long as it believes that it is the owner."""
        self._next_id = 1
        self._in_sequence = False
        """True if every id since the token was last found has been this host's own."""
        self._lease_end = -math.inf
        self._abandoned_id: int | None = None
        """The id of the last packet that was given up, which may still run."""
        self._failure: LinkError | None = None

    @property
    def contested(self) -> bool:
        return self._rivals.present

    def transfer(self, *accesses: Read | Write) -> list[Words]:
        if self._token is None:
            with self._turn():
                self._own()  # which sets the packets' size
        pieces: list[Words] = [np.zeros(0, np.uint32)]
        for packet in codec.packets(accesses, self._base, self._packet_words):
            deadline = time.monotonic() + GIVE_UP_S
            with self._turn():
                while (found := self._try(packet, deadline)) is None:
                    check_deadline(deadline)
            pieces += found
        ends = np.cumsum([access.length for access in accesses if isinstance(access, Read)])
        return np.split(np.concatenate(pieces), ends.astype(int))[:-1]

    def close(self) -> None:
        self._channel.close()
        self._in_sequence = False

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Hold the wire for one packet.

        A thread waits for it inside the turnstile, so the one that has it cannot take it twice
        running. That is how Open gets through during a load.
        """
        failure = self._failure
        with self._turnstile:
            self._wire.acquire()
        try:
            if self._failure is not failure:  # it waited behind a packet that was given up
                raise LinkError(self._failure)
            yield
        except (OSError, UnicodeError) as error:
            self.close()
            self._abandoned_id = self._next_id
            self._rivals.lose_sight()
            cause = getattr(error, "strerror", None) or error
            self._failure = LinkError(f"the link to {self.name} is down: {cause}")
            raise self._failure from error
        finally:
            self._wire.release()

    def _try(self, packet: ControlPacket, deadline: float) -> list[Words] | None:
        """Use one id: for `packet` if it may be sent, and otherwise to check the token.

        Returns what `packet` read, or None if it is still to be run.
        """
        token = self._own()
        check, began, was_sent = token.check(), time.monotonic(), False

        def choose() -> ControlPacket:
            nonlocal was_sent
            if self._in_sequence and not (packet.writes and time.monotonic() > self._lease_end):
                was_sent = True
                return packet
            return check

        packet_id, reply = self._next_id, self._spend(choose, deadline)
        if reply is None:
            if was_sent and packet.writes:
                raise LinkError(f"the link to {self.name} lost the reply to a write")
        elif was_sent and (found := packet.parse(reply)) is not None:
            if time.monotonic() <= self._lease_end:
                self._lease_end = began + LEASE_S
            return found
        else:
            self._read_token(token, check, reply, packet_id, began)
        return None

    def _spend(self, choose: Callable[[], ControlPacket], deadline: float) -> bytes | None:
        """Use the next id, and return the reply of whichever packet ran, or None if it is lost."""
        answer = self._channel.spend(self._next_id, choose, deadline)
        if not isinstance(answer, TargetStatus):
            self._next_id = codec.id_after(self._next_id)
            return answer
        used = codec.ids_between(self._next_id, answer.expected_id)
        self._next_id, self._in_sequence = answer.expected_id, False
        if used > KNOCK_IDS:  # too many for knocks, whatever the token says
            if answer.expected_id != 1:
                raise self._give_way()
            self._token = None
            raise ConnectionResetError("the target restarted")
        if used > 1:
            self._rivals.notice()
        return None

    def _read_token(
        self, token: Token, check: ControlPacket, reply: bytes, packet_id: int, began: float
    ) -> None:
        """Start a sequence if `reply` is that of `check`, and shows this host to be the owner."""
        self._in_sequence = False
        try:
            found = check.parse(reply)
        except LinkError:  # the window has shrunk, so the token's place must be found again
            self._token = None
            raise
        if found is None:
            if packet_id != self._abandoned_id:
                self._rivals.notice()
        elif (holder := token.holder(found)) is Holder.THIS_HOST:
            self._token, self._in_sequence, self._lease_end = token, True, began + LEASE_S
        elif holder is Holder.ANOTHER_HOST:
            raise self._give_way()
        else:
            self._token = None

    def _give_way(self) -> WindowTakenError:
        self._token = None
        self._rivals.give_way()
        return WindowTakenError(self.name)

    def _own(self) -> Token:
        """Return the token, having claimed the target if need be, or raise WindowTakenError."""
        if self._token is None:
            self._listen()
            self._claim()
        if self._token is None:
            raise WindowTakenError(self.name)
        self._rivals.stop_waiting()
        return self._token

    def _listen(self) -> None:
        """Raise WindowTakenError unless the target has been silent for long enough."""
        first_id = self._channel.status(time.monotonic() + LISTEN_S).expected_id
        time.sleep(LISTEN_S)
        status = self._channel.status(time.monotonic() + LISTEN_S)
        if not self._rivals.is_vacant(first_id, status.expected_id, LISTEN_S):
            if self._rivals.should_knock(first_id, status.expected_id):
                self._channel.send_once(status.expected_id, ControlPacket([Read(self._base, 1)]))
            raise WindowTakenError(self.name)
        self._packet_words, self._next_id = status.packet_words, status.expected_id

    def _claim(self) -> None:
        """Write a token, unless another host has used an id since the silence."""
        deadline = time.monotonic() + GIVE_UP_S
        (look,) = codec.packets([Read(0, L.HEADER_WORDS)], self._base, codec.PACKET_WORDS)
        if (reply := self._spend(lambda: look, deadline)) and (found := look.parse(reply)):
            token = Token(self.name, found[0], self._base, self._planes)
            claim, packet_id, began = token.claim(), self._next_id, time.monotonic()
            if reply := self._spend(lambda: claim, deadline):
                self._read_token(token, claim, reply, packet_id, began)
