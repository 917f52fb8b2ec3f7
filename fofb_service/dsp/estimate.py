"""Estimates the cycles and memory that a design needs on a C6678.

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
"""The bytes that the runtime may take in each core's own memory. A core's L2 is 524,288 bytes, and
also holds a stack of 32,768 and the firmware's variables."""
SHARED_BYTES = 3_500_000
"""The bytes that the runtime may take in the shared memory. The MSMC is 4,194,304 bytes, and also
holds the code and the firmware's buffers. This assumes that the published controller is left out of
the build: beside it, only 329 kB are free."""
MOST_CORES = L.MAX_LANES + 1


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """An estimate holds the cycles and memory that one plane needs, and the cycles available."""

    cores: int
    room: Room
    """The room that the export gives the runtime for these gains and cores. The counts of bytes
    below are for this room."""
    cycles: int | None
    """The cycles that the busiest core takes in its worst sample, as `worst_cycles` counts them. It
    is None for several cores and one rate, because the cores then cannot share the work."""
    budget: int
    """The number of clock cycles in one sample period."""
    control_bytes: int
    lane_bytes: int
    """The bytes that each lane needs. All the bytes are counted on this computer. The DSP's
    pointers are shorter, so the DSP needs no more."""
    shared_bytes: int

    @property
    def core_bytes(self) -> int:
        """The most bytes that any one core keeps in its own memory."""
        own = self.control_bytes, self.lane_bytes
        return sum(own) if self.cores == 1 else max(own)

    @property
    def shortfalls(self) -> list[str]:
        """The reasons that the design does not fit, each as a clause for a message."""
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
    """Estimate what these gains need on the card. `shape` is the whole ring's BPMs x correctors."""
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
