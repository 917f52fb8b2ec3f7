"""The ownership of an IPbus target: the owner's token in the window, and the wait for a turn."""

import math
import secrets
import time
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from ...arrays import Words
from ...config import PLANES, Plane
from ..native import LAYOUT as L
from . import ipbus_codec as codec
from .base import LinkError, Read, Write
from .ipbus_codec import ControlPacket

TOKEN_WORDS = 2
"""The token takes the first words that a plane's command area reserves for hosts."""
RIVAL_S = 3.0
"""The time for which another host counts as present after its last packet. It outlasts that host's
stalls."""
KNOCK_IDS = 20
"""A host that stands by uses one id for each so many of the owner's, which is about one a second.
So the owner knows of it, and two that stand by do not keep each other waiting."""


class Holder(Enum):
    """The host whose token is in the window."""

    THIS_HOST = auto()
    ANOTHER_HOST = auto()
    NOBODY = auto()


class Token:
    """A random number that a host writes into its planes' command areas, to become their owner."""

    def __init__(self, name: str, header: Words, base: int, planes: Sequence[Plane]) -> None:
        """Place the token by the `header` of the window `name`, which starts at word `base`.

        Raises LinkError unless the header shows where a token may safely be written.
        """
        layout = header[L.HEADER_VERSION]
        if header[L.HEADER_MAGIC] != L.MAGIC:
            raise LinkError(f"no runtime has formatted the window {name}")
        if not 1 <= layout <= L.VERSION:
            raise LinkError(f"the window {name} has layout {layout}, unknown to this release")
        descriptors = [L.HEADER_PLANES + PLANES.index(plane) * L.PLANE_WORDS for plane in planes]
        areas = [int(header[descriptor + L.PLANE_COMMAND]) for descriptor in descriptors]
        last_start = int(header[L.HEADER_TOTAL_WORDS]) - L.COMMAND_WORDS
        if not all(L.HEADER_WORDS <= area <= last_start for area in areas):
            raise LinkError("the window's header is damaged")
        self._header, self._base = header, base
        self._places = [Read(area + L.COMMAND_FOR_HOSTS, TOKEN_WORDS) for area in areas]
        self._words = np.frombuffer(secrets.token_bytes(4 * TOKEN_WORDS), np.uint32)

    def claim(self) -> ControlPacket:
        """Return a packet that writes the token, and then reads what `check` does."""
        return self._packet(*(Write(place.address, self._words) for place in self._places))

    def check(self) -> ControlPacket:
        """Return a packet that reads what `holder` needs."""
        return self._packet()

    def holder(self, found: list[Words]) -> Holder:
        """Judge what a claim or a check read. A window that is formatted afresh has no owner."""
        header, *tokens = found
        if not np.array_equal(header, self._header):
            return Holder.NOBODY
        unlike = [token for token in tokens if not np.array_equal(token, self._words)]
        if not unlike:
            return Holder.THIS_HOST
        return Holder.ANOTHER_HOST if np.any(unlike) else Holder.NOBODY

    def _packet(self, *writes: Write) -> ControlPacket:
        accesses: list[Read | Write] = [*writes, Read(0, L.HEADER_WORDS), *self._places]
        (packet,) = codec.packets(accesses, self._base, codec.PACKET_WORDS)
        return packet


class Rivals:
    """A record of what this host has seen of other hosts, from the packet ids that they use."""

    def __init__(self) -> None:
        self._seen_at = -math.inf
        self._patience_s = self._silence_s = 0.0
        self._last_id: int | None = None
        self._knocked_id: int | None = None

    @property
    def present(self) -> bool:
        return time.monotonic() - self._seen_at < RIVAL_S

    def notice(self) -> None:
        """Note that another host has used an id."""
        self._seen_at = time.monotonic()

    def give_way(self) -> None:
        """Note that another host drives the target, and must be silent for RIVAL_S to lose it."""
        self.notice()
        self._patience_s, self._silence_s = RIVAL_S, 0.0

    def stop_waiting(self) -> None:
        """Note that this host has become the owner."""
        self._patience_s = 0.0

    def lose_sight(self) -> None:
        """Count the silence afresh, as the cut that hid the target may have silenced its owner."""
        self._silence_s = 0.0

    def is_vacant(self, first_id: int, last_id: int, listened_s: float) -> bool:
        """Return whether the target may be claimed, given the ids that it expected `listened_s`
        apart.

        Only time spent listening counts as silence, so a stall of this host adds none.
        """
        if first_id != self._last_id:
            self._silence_s = 0.0
        self._last_id, used = last_id, codec.ids_between(first_id, last_id)
        self._silence_s = 0.0 if used else self._silence_s + listened_s
        if used > 1 and last_id != 1:  # one id may be a knock, and a restart goes back to id 1
            self.give_way()
        return not used and self._silence_s >= self._patience_s

    def should_knock(self, first_id: int, last_id: int) -> bool:
        """Return whether to use `last_id`, so that the host that used those before it hears of
        us."""
        if last_id <= first_id + 1:
            return False
        if self._knocked_id and codec.ids_between(self._knocked_id, last_id) < KNOCK_IDS:
            return False
        self._knocked_id = last_id
        return True
