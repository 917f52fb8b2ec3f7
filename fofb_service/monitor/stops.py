"""Keeps the stretches of a stream in which a plane's feedback seems to stop.

While a link is cut nobody can ask the DSP whether it has tripped, and the stream is too large to
keep. So it is cut into short blocks, and each block is judged by how the blocks after it differ
from those before it. Medians are compared, so a brief kick such as an injection does not count.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from .arrival import Arrival

BLOCK_S = 0.1
FRAMES_JUDGED = 100
"""The approximate number of a block's frames that are used, which is enough to measure its
motion."""
SIDE_BLOCKS = 5
"""The number of blocks that are compared on each side of the one that is judged."""
SPREAD_BLOCKS = SIDE_BLOCKS // 2
"""The uncertainty in a stop's time, in blocks. By medians, a stop looks the same from this many
blocks before or after it."""
REST_RATIO = 4.0
"""The correctors have come to rest when their motion falls by this factor. Readbacks have noise."""
CLEAR_CHANGE = 2.0
"""The smallest change of the orbit that is clear. A loop worth closing at least halves motion."""
KEPT_PER_PLANE = 2
LEAST_MOTION = 1.0
"""The stream's resolution, in nm or µA. Less motion than this counts as this much."""


@dataclass(frozen=True)
class PlaneColumns:
    """This class says where one plane's channels are in a flattened frame.

    There may be no correctors.
    """

    bpms: Indices
    correctors: Indices


@dataclass(frozen=True, eq=False)
class _Block:
    arrivals: list[Arrival]
    seconds: float
    mean: Floats
    """The mean of each column of a flattened frame."""
    variance: Floats


@dataclass(frozen=True, eq=False)
class _Moment:
    change: float
    """A score of how much this moment looks like a stop: see `_change`."""
    blocks: list[_Block]
    """The blocks that its post-mortem would need."""
    number: int
    """The number of blocks that there had been when this moment was judged."""


class StopFinder:
    """This class keeps the frames from `seconds` before to 0.5 s after each of a few likely stops.

    For each plane it keeps the first clear change and the largest. The first matters because a
    stopped loop lets through every later disturbance, and those may be larger than the stop.
    """

    def __init__(self, seconds: float, planes: Sequence[PlaneColumns]) -> None:
        self._seconds, self._planes = seconds, planes
        self._filling: list[Arrival] = []
        self._blocks: deque[_Block] = deque()
        self._block_count = 0
        self._peaks: list[_Moment | None] = [None for _ in planes]
        """Each plane's latest moment, which a larger change just after it may yet replace."""
        self._kept: list[list[_Moment]] = [[] for _ in planes]

    @property
    def arrivals(self) -> list[Arrival]:
        """Return all the runs that are kept, in order, ending with the last that was added."""
        moments = [moment for kept in self._kept for moment in kept]
        moments += [peak for peak in self._peaks if peak]
        blocks = {*self._blocks, *(block for moment in moments for block in moment.blocks)}
        arrivals = [arrival for block in blocks for arrival in block.arrivals]
        return sorted(arrivals + self._filling, key=lambda arrival: arrival.first_frame)

    def add(self, arrival: Arrival) -> None:
        self._filling.append(arrival)
        count = arrival.end_frame - self._filling[0].first_frame
        if count < BLOCK_S * arrival.run.rate_hz:
            return
        stride = max(1, count // FRAMES_JUDGED)
        frames = np.concatenate([each.run.frames[::stride] for each in self._filling])
        frames = frames.reshape(len(frames), -1)
        seconds = count / arrival.run.rate_hz
        self._blocks.append(_Block(self._filling, seconds, frames.mean(0), frames.var(0)))
        self._filling, self._block_count = [], self._block_count + 1
        while len(self._blocks) > 2 * SIDE_BLOCKS + 1 and self._lead_s() >= self._seconds:
            self._blocks.popleft()
        if len(self._blocks) > 2 * SIDE_BLOCKS:
            self._judge()

    def forget_before(self, frame: int) -> None:
        """Drop the moments that end before this frame, as any trip in them has been seen."""
        for kept in self._kept:
            kept[:] = [each for each in kept if each.blocks[-1].arrivals[-1].end_frame > frame]

    def _lead_s(self) -> float:
        """Return the time kept before the earliest possible stop, without the oldest block."""
        lead = list(self._blocks)[1 : -(SPREAD_BLOCKS + 1 + SIDE_BLOCKS)]
        return sum(block.seconds for block in lead)

    def _judge(self) -> None:
        blocks = list(self._blocks)
        before, after = blocks[-2 * SIDE_BLOCKS - 1 : -SIDE_BLOCKS - 1], blocks[-SIDE_BLOCKS:]
        for index, plane in enumerate(self._planes):
            moment = _Moment(_change(before, after, plane), blocks, self._block_count)
            peak = self._peaks[index]
            if peak and moment.number - peak.number > SIDE_BLOCKS:
                self._kept[index], peak = _likeliest([*self._kept[index], peak]), None
            self._peaks[index] = peak if peak and peak.change >= moment.change else moment


def _likeliest(moments: list[_Moment]) -> list[_Moment]:
    """Choose the first clear change, and then the largest ones. The later of two equals wins."""
    clear = [moment for moment in moments if moment.change >= CLEAR_CHANGE]
    first = min(clear, key=lambda moment: moment.number, default=None)
    ranked = sorted(moments, key=lambda moment: (moment is first, moment.change, moment.number))
    return ranked[-KEPT_PER_PLANE:]


def _change(before: list[_Block], after: list[_Block], plane: PlaneColumns) -> float:
    """Return how much the plane changed, which is infinite if its correctors came to rest.

    Otherwise it is the factor by which the orbit's r.m.s. motion rose or fell or, if that is
    larger, the r.m.s. shift of the orbit as a multiple of its motion.
    """
    correctors = plane.correctors
    if len(correctors) and _motion(before, correctors) >= REST_RATIO * _motion(after, correctors):
        return math.inf
    less, more = sorted(_motion(side, plane.bpms) for side in (before, after))
    was, now = (np.median([each.mean[plane.bpms] for each in side], 0) for side in (before, after))
    return max(more / less, math.sqrt(np.mean((now - was) ** 2)) / more)


def _motion(blocks: list[_Block], columns: Indices) -> float:
    """Return the r.m.s. motion of these columns within a typical block."""
    variance = np.median([block.variance[columns].mean() for block in blocks])
    return max(math.sqrt(variance), LEAST_MOTION)
