"""The places of one plane's areas in the window, and the way to read its status whole."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Words
from ..config import PLANES, Plane
from .link import Area, Link, OfflineError, Read
from .native import LAYOUT as L

HEADER = Read(0, L.HEADER_WORDS)


@dataclass(frozen=True)
class Areas:
    """This class locates one plane's areas in the window.

    The areas that an older layout lacks are empty.
    """

    layout: int
    rate_hz: int
    shape: tuple[int, int]
    total_words: int
    command: Area
    status: Area
    setpoints: Area
    masks: Area
    means: Area
    excitation: Area
    banks: tuple[Area, Area]
    references: tuple[Area, Area]
    """The slots for references that are sent without a bank."""

    @classmethod
    def from_header(cls, link: Link, words: Words, plane: Plane) -> Self:
        header, index = words.tolist(), PLANES.index(plane)
        layout, total_words = header[L.HEADER_VERSION], header[L.HEADER_TOTAL_WORDS]
        if header[L.HEADER_MAGIC] != L.MAGIC:
            raise OfflineError(f"no runtime has formatted the window {link.name}")
        if layout not in range(1, L.VERSION + 1):
            raise OfflineError(
                f"the window {link.name} has layout {layout}, but this release drives layouts 1 "
                f"to {L.VERSION}"
            )

        def area(start: int, length: int) -> Area:
            if start + length > total_words:
                raise OfflineError("the window's header is damaged")
            return Area(link, start, length if start else 0)

        own = header[L.HEADER_PLANES + index * L.PLANE_WORDS :]
        more = header[L.HEADER_AREAS + index * L.AREA_WORDS :]  # zeros, in layout 1
        bpms, correctors, room = own[L.PLANE_BPMS], own[L.PLANE_CORRECTORS], own[L.PLANE_BANK_WORDS]
        starts = own[L.PLANE_COMMAND], own[L.PLANE_STATUS], own[L.PLANE_BANKS]
        if max(bpms, correctors) > L.MAX_DEVICES or min(*starts, room) < L.HEADER_WORDS:
            raise OfflineError("the window's header is damaged")
        slots, slot_words = more[L.AREA_REFERENCES], more[L.AREA_REFERENCE_WORDS]
        return cls(
            layout,
            header[L.HEADER_RATE_HZ],
            (bpms, correctors),
            total_words,
            area(own[L.PLANE_COMMAND], L.COMMAND_WORDS),
            area(own[L.PLANE_STATUS], L.STATUS_WORDS if layout == 1 else L.STATUS_ALL_WORDS),
            area(own[L.PLANE_SETPOINTS], correctors),
            area(more[L.AREA_MASKS], bpms if layout < 3 else (bpms + 3) // 4),
            area(more[L.AREA_MEANS], correctors),
            area(more[L.AREA_EXCITATION], more[L.AREA_EXCITATION_WORDS]),
            (area(own[L.PLANE_BANKS], room), area(own[L.PLANE_BANKS] + room, room)),
            (area(slots, slot_words), area(slots + slot_words, slot_words)),
        )

    def read_masks(self) -> list[int]:
        """Return, for each BPM, 0 or the number of the `TripCause` that masked it."""
        words = self.masks.read()
        causes = words if self.layout < 3 else words.view(np.uint8)[: self.shape[0]]
        return [int(cause) for cause in causes]

    @property
    def status_reads(self) -> tuple[Read, Read, Read]:
        """The three reads that fetch the status: its revision, its words, and its revision again.

        `whole_status` takes what they find.
        """
        revision = self.status.reading(L.STATUS_REVISION, 1)
        return revision, self.status.reading(), revision

    def try_read_status(self) -> list[int] | None:
        return whole_status(*self.status.link.transfer(*self.status_reads))


def is_blank(status: Words) -> bool:
    """Return whether something has zeroed these words of the status since the runtime last wrote
    them."""
    return not (status[L.STATUS_REVISION] or status[L.STATUS_BOOT])


def whole_status(before: Words, words: Words, after: Words) -> list[int] | None:
    """Return the status's words, or None if they are in mid-update or have been wiped.

    What layout 1's shorter area lacks is 0.
    """
    if before[0] != after[0] or before[0] % 2 or is_blank(words):
        return None
    return [*words.tolist(), *[0] * (L.STATUS_ALL_WORDS - len(words))]
