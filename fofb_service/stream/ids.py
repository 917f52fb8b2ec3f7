"""Says which id of the stream carries which device."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from ..errors import FofbError

MAX_IDS = 1024


@dataclass(frozen=True)
class StreamIds:
    """This class maps devices to the stream's ids.

    Id 0 counts frames, BPM n has id n, and corrector n has `corrector_first_id + n - 1`.
    """

    bpms: range
    correctors: range

    @classmethod
    def of(cls, shapes: Iterable[tuple[int, int]], corrector_first_id: int | None) -> Self:
        """Return the ids for planes with these counts of BPMs and correctors."""
        bpms, correctors = map(max, zip(*shapes, strict=True))
        first = corrector_first_id or 0
        ids = cls(range(1, bpms + 1), range(first, first + correctors * (first > 0)))
        if ids.correctors and first <= bpms:
            raise FofbError(f"stream.corrector_first_id ({first}) is one of the {bpms} BPMs' ids")
        if ids.all[-1] >= MAX_IDS:
            raise FofbError(
                f"the stream would need id {ids.all[-1]}, but the FA protocol ends at "
                f"{MAX_IDS - 1}: lower stream.corrector_first_id, or leave it out"
            )
        return ids

    @property
    def all(self) -> tuple[int, ...]:
        return (0, *self.bpms, *self.correctors)

    @property
    def count(self) -> int:
        """Return the protocol's id count: a power of two."""
        return max(256, 1 << self.all[-1].bit_length())
