"""An estimate of the cycles and memory that a design needs on a C6678.

With `cores` = 1, one core does everything. With more, there is a control core and each of the
others is a lane. docs/explanations/cycles.md says how the estimate is checked, and what it
leaves out.
"""

from dataclasses import dataclass

from ..design import GainSet
from .costs import Work, worst_cycles
from .native import LAYOUT as L
from .room import Room

CORE_BYTES = 470_000
"""A core's L2 is 524,288 bytes, and also holds a stack of 32,768 and the firmware's variables."""
SHARED_BYTES = 3_500_000
"""The shared MSMC is 4,194,304 bytes, and also holds the code and the firmware's buffers. This
assumes that the published controller is left out of the build: beside it, only 329 kB are free."""
MOST_CORES = L.MAX_LANES + 1


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What one plane needs of the card, beside what the card has."""

    cores: int
    room: Room
    """What the export builds for these gains and cores. The bytes are for that."""
    cycles: int | None
    """The worst core's cycles in its worst sample. A control core has a whole block for its work,
    so it counts its worst block over the block's length. None if the cores cannot share the work,
    which is so with several cores and one rate."""
    budget: int
    """The cycles in a sample."""
    control_bytes: int
    lane_bytes: int
    """For each lane. As on this computer: the DSP's pointers are shorter, so it needs no more."""
    shared_bytes: int

    @property
    def core_bytes(self) -> int:
        """The most that any one core keeps in its own memory."""
        own = self.control_bytes, self.lane_bytes
        return sum(own) if self.cores == 1 else max(own)

    @property
    def shortfalls(self) -> list[str]:
        """Each reason that the design does not fit, as a clause."""
        if self.cycles is None:
            return [f"{self.cores} cores can share the work only with a slow_decimation above 1"]
        found = []
        if self.cycles > self.budget:
            found.append(f"a core needs {self.cycles:,} cycles in a sample of {self.budget:,}")
        for who, needed, most in (
            ("a core needs", self.core_bytes, CORE_BYTES),
            ("the cores share", self.shared_bytes, SHARED_BYTES),
        ):
            if needed > most:
                found.append(f"{who} {-(-needed // 1000):,} kB of the {most // 1000:,} kB there is")
        return found

    @property
    def fits(self) -> bool:
        return not self.shortfalls


def estimate(
    gains: GainSet, shape: tuple[int, int], rate_hz: float, cores: int = 1, clock_mhz: float = 1000
) -> Estimate:
    """What these gains need. `shape` is the whole ring's count of BPMs and of correctors."""
    decimation, room = gains.decimation, Room.on_card(gains, cores)
    memory = room.memory(shape, rate_hz)
    runs = cores == 1 or decimation > 1
    return Estimate(
        cores=cores,
        room=room,
        cycles=worst_cycles(Work.of(gains, shape, rate_hz), cores, decimation) if runs else None,
        budget=int(clock_mhz * 1e6 / rate_hz),
        control_bytes=memory.control,
        lane_bytes=memory.lane,
        shared_bytes=memory.shared,
    )
