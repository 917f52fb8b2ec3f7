"""The packets of IPbus 2.0, without sockets. Everything is 32-bit words, sent big-endian."""

import random
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Words
from .base import LinkError, Read, Write

PACKET_WORDS = 368
"""The number of words that an Ethernet frame of 1,500 bytes holds, as IPbus allows no fragments."""
LAST_ID = 0xFFFF
_TRANSACTION_WORDS = 255
_CONTROL, _STATUS, _RESEND = range(3)
_REQUEST_CODE = 0xF
_FAILURES = {
    1: "a bad header",
    4: "a bus error in a read",
    5: "a bus error in a write",
    6: "a bus timeout in a read",
    7: "a bus timeout in a write",
}


def _packet_header(packet_id: int, kind: int) -> bytes:
    return struct.pack(">I", 0x200000F0 | packet_id << 8 | kind)


STATUS_REQUEST = _packet_header(0, _STATUS) + bytes(15 * 4)


def resend_request(packet_id: int) -> bytes:
    return _packet_header(packet_id, _RESEND)


def id_after(packet_id: int) -> int:
    """Return the next packet id. Id 0 is skipped, as a target runs it however often it comes."""
    return packet_id % LAST_ID + 1


def ids_between(earlier: int, later: int) -> int:
    return (later - earlier) % LAST_ID


@dataclass(frozen=True)
class TargetStatus:
    packet_words: int
    kept_replies: int
    expected_id: int


def parse_status(datagram: bytes) -> TargetStatus | None:
    """Decode a sound reply to `STATUS_REQUEST`, or return None for anything else."""
    if len(datagram) != len(STATUS_REQUEST) or datagram[:4] != STATUS_REQUEST[:4]:
        return None
    largest_bytes, kept_replies, header = struct.unpack_from(">3I", datagram, 4)
    expected_id = header >> 8 & LAST_ID
    if largest_bytes < len(STATUS_REQUEST) or not expected_id:
        return None
    return TargetStatus(min(largest_bytes // 4, PACKET_WORDS), kept_replies, expected_id)


class ControlPacket:
    """A packet of transactions whose request, and whose reply, each fit one datagram.

    Their numbers are random, so that a reply shows whose it is even when two hosts use one id.
    """

    def __init__(self, accesses: Sequence[Read | Write]) -> None:
        self._accesses = accesses
        self._headers = [
            0x20000000 | random.getrandbits(12) << 16 | a.length << 8 | isinstance(a, Write) << 4
            for a in accesses
        ]
        self.writes = any(isinstance(access, Write) for access in accesses)

    def request(self, packet_id: int) -> bytes:
        parts = [_packet_header(packet_id, _CONTROL)]
        for header, access in zip(self._headers, self._accesses, strict=True):
            parts.append(struct.pack(">II", header | _REQUEST_CODE, access.address))
            if isinstance(access, Write):
                parts.append(access.words.astype(">u4").tobytes())
        return b"".join(parts)

    def parse(self, reply: bytes) -> list[Words] | None:
        """Return what each read found, or None if this is another packet's reply.

        Raises LinkError if the target refused a transaction, and so ran none after it.
        """
        words, at, found = np.frombuffer(reply, ">u4", len(reply) // 4).astype(np.uint32), 1, []
        for header, access in zip(self._headers, self._accesses, strict=True):
            if at >= len(words) or (answer := int(words[at])) >> 16 != header >> 16:
                return None
            if code := answer & 0xF:
                failure = _FAILURES.get(code, f"code {code}")
                raise LinkError(f"the target answered with {failure}, at word {access.address}")
            if answer != header:
                return None
            at += 1
            if isinstance(access, Read):
                found.append(words[at : at + access.length])
                at += access.length
        return found if at == len(words) else None


def is_reply(packet_id: int, datagram: bytes) -> bool:
    return datagram[:4] == _packet_header(packet_id, _CONTROL)


def packets(accesses: Sequence[Read | Write], base: int, most: int) -> Iterator[ControlPacket]:
    """Yield the accesses in packets of at most `most` words. The window starts at word `base`."""
    batch: list[Read | Write] = []
    sent = returned = 1  # words of the request and of its reply, each with its header
    for access in accesses:
        done = 0
        while done < access.length:
            # A transaction adds a header and an address to the request, and a header to the reply.
            room = most - (sent + 2 if isinstance(access, Write) else returned + 1)
            if room < 1 or sent + 2 > most or returned + 1 > most:
                yield ControlPacket(batch)
                batch, sent, returned = [], 1, 1
                continue
            length = min(access.length - done, room, _TRANSACTION_WORDS)
            address = base + access.address + done
            if address + length > 2**32:
                raise LinkError("the window would pass the target's last address")
            if isinstance(access, Write):
                batch.append(Write(address, access.words[done : done + length]))
                sent, returned = sent + 2 + length, returned + 1
            else:
                batch.append(Read(address, length))
                sent, returned = sent + 2, returned + 1 + length
            done += length
    if batch:
        yield ControlPacket(batch)
