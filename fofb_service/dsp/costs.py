"""Models the cycles that each core takes in its worst sample, at any clock.

It is for the runtime as GCC builds it, with every guard on, during a load or an excitation, and
without stalls. Each number is in cycles. Those of a single loop come from its schedule, and the
rest were fitted to the simulator's counts. `make dsp` checks the result against the simulator.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from ..design import GainSet
from .bank_filters import ArrayFilters

TILE = 8
"""The number of rows that a matrix product works on at a time. It makes two multiply-adds in each
cycle."""
WORDS_PER_SAMPLE, FULL_SHARE_HZ = 32, 10_000
"""The runtime reads WORDS_PER_SAMPLE words of a bank in each sample, and proportionally fewer at
sample rates above FULL_SHARE_HZ. Both numbers are those of fofb_requests.c."""
QUICK_BLOCK_HZ = 2500
"""The block rate below which each lane also counts every BPM's repeated readings. The number is
that of fofb_orders.c."""


@dataclass(frozen=True, kw_only=True)
class ArrayWork:
    """This class holds the sizes that decide how many cycles one array's filters take."""

    count: int
    """The number of the array's correctors that are in use."""
    lines: int
    """The number of resonant sections, each of which rejects a line."""
    has_late_taps: bool
    """Whether q has three more taps after a delay, as it does when the arrays' delays differ."""
    has_long_model: bool
    """Whether the model is more than a whole delay and one lag."""

    def extra_cycles(self, rows: int) -> float:
        """Return the cycles that `rows` correctors take beyond a biquad and a model of one lag."""
        late_taps = self.has_late_taps * (7.5 * rows + 290)
        long_model = self.has_long_model * (11.5 * rows + 220)
        lines = self.lines and (23 + 15.5 * self.lines) * rows + 330 * self.lines + 170
        return late_taps + long_model + lines

    def line_change_cycles(self, rows: int) -> float:
        """Return the cycles that new gains take to replace `rows` correctors' line states."""
        return self.lines and (31 * rows + 210 + 35 * self.lines) * self.lines + 150


@dataclass(frozen=True, kw_only=True)
class Work:
    """This class holds the sizes that decide how many cycles the runtime takes."""

    ring_bpms: int
    ring_correctors: int
    bpms: int
    """The number of BPMs that the gains use."""
    arrays: tuple[ArrayWork, ...]
    """The arrays that have a corrector in use, with the fastest last."""
    rate_hz: float

    @classmethod
    def of(cls, gains: GainSet, shape: tuple[int, int], rate_hz: float) -> Self:
        """Take the sizes from a gain set. `shape` is the whole ring's BPMs x correctors."""
        arrays = tuple(
            ArrayWork(
                count=count,
                lines=len(filters.sections),
                has_late_taps=filters.late_delay > 0,
                has_long_model=len(filters.g.a) > 2 or len(filters.g.b) > filters.delay + 1,
            )
            for count, filters in zip(gains.selection.counts, ArrayFilters.pair(gains), strict=True)
            if count
        )
        return cls(
            ring_bpms=shape[0],
            ring_correctors=shape[1],
            bpms=len(gains.selection.bpms),
            arrays=arrays,
            rate_hz=rate_hz,
        )

    @property
    def correctors(self) -> int:
        return sum(array.count for array in self.arrays)

    @property
    def slow(self) -> int:
        """The number of correctors that the control core runs, if the loop has two rates."""
        return self.correctors - self.arrays[-1].count

    @property
    def reading_cycles(self) -> float:
        """The cycles that one sample spends in reading its share of a bank and of the setpoints."""
        words = math.ceil(WORDS_PER_SAMPLE * min(FULL_SHARE_HZ / self.rate_hz, 1))
        return 207 * words + 330


def _tiles(rows: int, columns: int) -> list[float]:
    """Return the cycles of each tile of TILE rows, when this matrix multiplies a vector."""
    return [TILE * columns / 2 + (110 if columns % 2 else 55)] * math.ceil(rows / TILE)


def _one_rate(work: Work) -> float:
    """Return the cycles in the worst sample of one core that does everything in every sample."""
    products = _tiles(work.bpms, work.correctors) + _tiles(work.correctors, work.bpms)
    filters = sum(array.extra_cycles(array.count) for array in work.arrays)
    devices = 5400 + 64 * work.ring_correctors + 172 * work.bpms + 32 * work.correctors
    request = max(work.reading_cycles, 70 * work.bpms)  # a load, or a new reference
    return sum(products) + filters + devices + request


class _Lane(NamedTuple):
    """This tuple holds the cycles of a lane's longest sample, which is at the edge of a block."""

    step: float
    """The cycles of the sample itself, with every fault present."""
    new_gains: float
    """The cycles that a change to new gains adds."""
    excitation: float
    """The cycles that an excitation adds. New gains end an excitation, so a sample never has
    both."""

    @property
    def worst(self) -> float:
        return self.step + max(self.new_gains, self.excitation)


def _lane(work: Work, lanes: int, decimation: int) -> _Lane:
    """Return the cycles of one of `lanes` lanes, which share the fastest array's correctors."""
    array = work.arrays[-1]
    rows, strip = math.ceil(array.count / lanes), math.ceil(work.ring_bpms / lanes)
    outputs = rows + math.ceil((work.ring_correctors - array.count) / lanes)
    feedback = sum(_tiles(rows, work.ring_bpms)) + 3.5 * work.ring_bpms + array.extra_cycles(rows)
    if decimation * QUICK_BLOCK_HZ > work.rate_hz:
        feedback += 4.5 * work.ring_bpms + 110
    return _Lane(
        step=2640 + 5 * lanes + feedback + 24 * strip + 36 * rows + 3.5 * outputs,
        new_gains=110 + 2.5 * strip + 4.5 * rows + array.line_change_cycles(rows),
        excitation=max(2 * work.ring_bpms, 7.5 * outputs) + 15,
    )


def _pieces(work: Work) -> list[float]:
    """Return the cycles of each piece into which fofb_block.c cuts the control core's feedback."""
    bpms, slow, fast = work.bpms, work.slow, work.arrays[-1].count
    products = _tiles(bpms, fast), _tiles(slow, bpms), _tiles(bpms, slow or fast)
    of_fast, of_errors, of_slow = ([tile + 70 for tile in tiles] for tiles in products)
    return [*of_fast, 300 + 25 * bpms, *of_errors, 800 + 36 * slow, *of_slow]


def _control_block(work: Work, lanes: int, decimation: int) -> float:
    """Return the control core's cycles in its worst block of `decimation` samples."""
    ring = 42 * work.ring_bpms + 93 * work.ring_correctors
    guards = 1460 * lanes + ring + 198 * work.bpms
    return guards + sum(_pieces(work)) + decimation * (work.reading_cycles + 100)


def _single_core_two_rates(work: Work, decimation: int) -> float:
    """Return the cycles in the worst sample of a core that is both the lane and the control core.

    A block's first sample has the guards, and either the control core's answer to a request or, a
    block later, the lane's new gains. The others share the pieces, and the last also has the guards
    on the currents, and the order.
    """
    lane, ring_correctors, bpms = _lane(work, 1, decimation), work.ring_correctors, work.bpms
    guards = 1000 + 6 * work.ring_bpms + 70 * bpms
    request = 2700 + 42 * (ring_correctors + work.slow) + 157 * bpms + 14 * work.correctors
    pieces, turns = _pieces(work), [work.reading_cycles] * (decimation - 1)
    for done, cycles in enumerate(pieces):
        turns[done * len(turns) // (len(pieces) + 1)] += cycles
    turns[-1] += 30 * ring_correctors + 112 * bpms
    return lane.step + max(guards + max(request, lane.new_gains), *turns)


def worst_cycles(work: Work, cores: int, decimation: int) -> int:
    """Return the cycles that the busiest core takes in its worst sample.

    A control core has a whole block for its work, so its figure is the block's cycles over the
    block's samples.
    """
    if decimation == 1:
        return math.ceil(_one_rate(work))
    if cores == 1:
        return math.ceil(_single_core_two_rates(work, decimation))
    control = _control_block(work, cores - 1, decimation) / decimation
    return math.ceil(max(_lane(work, cores - 1, decimation).worst, control))
