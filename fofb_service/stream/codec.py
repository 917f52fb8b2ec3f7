"""Encodes and decodes subscriptions and their replies, for both ends. It uses no sockets."""

import re
import struct
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, Self, cast

import numpy as np

from ..arrays import Int32s
from ..config import format_numbers
from ..errors import FofbError

MAX_COMMAND_BYTES = 255  # with the line feed
Stamps = Literal["", "T", "TE"]


class ProtocolError(FofbError):
    """The peer refused a request, or sent something that is not the protocol."""


@dataclass(frozen=True, eq=False)
class Block:
    frames: Int32s
    """The samples, as frames x ids x 2 (X, then Y), with the ids rising."""
    counter: int | None = None
    """The frame counter of the first frame."""
    time_us: int | None = None
    """The Unix time of the first frame, in µs."""
    duration_us: int | None = None


@dataclass(frozen=True)
class Subscription:
    ids: tuple[int, ...]
    """The ids that are subscribed to, in rising order."""
    stamps: Stamps = ""
    """The flag for time stamps. `T` asks for the time once, and `TE` for the time of each block."""
    counters: bool = False
    uncorked: bool = False
    decimated: bool = False

    def command(self, id_count: int) -> bytes:
        flags = self.stamps + "Z" * self.counters + "U" * self.uncorked + "D" * self.decimated
        line = f"S{format_numbers(self.ids)}{flags}\n"
        if len(line) > MAX_COMMAND_BYTES:
            line = f"SR{sum(1 << i for i in self.ids):0{id_count // 4}X}{flags}\n"
        return line.encode()

    def covering(self, id_count: int) -> Self:
        """Return this subscription, with its narrowest gaps filled until its command fits.

        Scattered ids need that where there are 1,024, as a raw mask is then too long as well.
        """
        gaps = sorted((range(a + 1, b) for a, b in pairwise(self.ids) if b > a + 1), key=len)
        wider = self
        for gap in gaps:
            if len(wider.command(id_count)) <= MAX_COMMAND_BYTES:
                break
            wider = replace(wider, ids=tuple(sorted([*wider.ids, *gap])))
        return wider

    @classmethod
    def parse(cls, line: str, id_count: int) -> Self:
        """Parse a subscription's command, which is given without its line feed."""
        mask = rf"R[0-9A-F]{{{id_count // 4}}}|[0-9]+(?:-[0-9]+)?(?:,[0-9]+(?:-[0-9]+)?)*"
        if not (match := re.fullmatch(rf"S({mask})(TE|T|)(Z?)(U?)(D?)", line)):
            raise ProtocolError("Malformed mask or flags")
        ids: set[int] = set()
        if match[1].startswith("R"):
            bits = int(match[1][1:], 16)
            ids = {i for i in range(id_count) if bits >> i & 1}
        else:
            for part in match[1].split(","):
                first, last = int(part.split("-")[0]), int(part.split("-")[-1])
                if not first <= last < id_count:
                    raise ProtocolError(f"Range {part} is reversed or not below {id_count}")
                ids.update(range(first, last + 1))
        if not ids:
            raise ProtocolError("Empty mask")
        return cls(tuple(sorted(ids)), cast(Stamps, match[2]), *map(bool, match.groups()[2:]))

    @property
    def opening(self) -> struct.Struct:
        """Return the layout of the header that follows the reply's zero byte, once."""
        if self.stamps == "TE":
            return struct.Struct("<II")
        return struct.Struct("<" + "Q" * bool(self.stamps) + "I" * self.counters)

    @property
    def block_header(self) -> struct.Struct:
        return struct.Struct("<QI" + "I" * self.counters if self.stamps == "TE" else "")


def encode_block(subscription: Subscription, block: Block, first: bool) -> bytes:
    """Encode a block whose counter and times are known. Under `TE`, all must be of one length."""
    time_us, duration_us = block.time_us or 0, block.duration_us or 0
    counter = [block.counter] * subscription.counters
    if subscription.stamps == "TE":
        opening = subscription.opening.pack(len(block.frames), 0)
        header = subscription.block_header.pack(time_us, duration_us, *counter)
    else:  # the real archiver stamps the first block's end here, whatever its manual says
        stamp = [time_us + duration_us] * bool(subscription.stamps)
        opening, header = subscription.opening.pack(*stamp, *counter), b""
    frames = np.ascontiguousarray(block.frames, "<i4")
    return b"".join([b"\0" + opening if first else b"", header, frames.data])


class Decoder:
    """A decoder turns a subscription's reply, cut anywhere, into blocks of whole frames."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription
        self._frame_bytes = 8 * len(subscription.ids)
        self._header = subscription.block_header
        self._pending = bytearray()
        self.opening: tuple[int, ...] | None = None
        """The numbers that opened the reply, once they have come."""

    @property
    def mid_frame(self) -> bool:
        """Return whether the stream would be cut short if it ended now."""
        return bool(self._pending)

    def feed(self, data: bytes | memoryview) -> list[Block]:
        self._pending += data
        if self.opening is None and not self._open():
            return []
        blocks = []
        while block := self._next_block():
            blocks.append(block)
        return blocks

    def _open(self) -> bool:
        if any(self._pending[:1]):
            if b"\n" in self._pending or len(self._pending) > MAX_COMMAND_BYTES:
                line = self._pending[:MAX_COMMAND_BYTES].split(b"\n")[0]
                reason = re.sub(rb"[^ -~]", b"?", line).decode()
                raise ProtocolError(f"the archiver refused the subscription: {reason}")
            return False
        layout = self._subscription.opening
        if len(self._pending) < 1 + layout.size:
            return False
        self.opening = layout.unpack_from(self._pending, 1)
        del self._pending[: 1 + layout.size]
        if self._header.size and not 0 < self.opening[0] * self._frame_bytes <= 2**28:
            raise ProtocolError(f"the archiver announced blocks of {self.opening[0]} frames")
        return True

    def _next_block(self) -> Block | None:
        if self._header.size and self.opening:
            count = self.opening[0]
        else:
            count = len(self._pending) // self._frame_bytes
        size = self._header.size + count * self._frame_bytes
        if not count or len(self._pending) < size:
            return None
        whole, self._pending = self._pending, self._pending[size:]
        frames = np.frombuffer(whole, "<i4", count * self._frame_bytes // 4, self._header.size)
        stamps = self._header.unpack_from(whole)
        fields = dict(zip(("time_us", "duration_us", "counter"), stamps, strict=False))
        return Block(frames.reshape(count, -1, 2), **fields)
