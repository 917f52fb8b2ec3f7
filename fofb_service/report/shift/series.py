"""The archived samples of one PV. Each holds until the next, as the IOC posts only changes."""

from bisect import bisect, bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats
from ...config import Plane
from .spans import Spans


def pv_of(plane: Plane, name: str) -> str:
    """Return the name of a plane's PV, without the prefix."""
    return f"{plane.upper()}:{name}"


class Sample(NamedTuple):
    time: float
    value: Any
    """A float, a text or an array; None if the PV was INVALID."""
    lost: float | None = None
    """The time at which the archiver lost the PV, if this is the first sample since; 0 if it had
    restarted."""
    regained: float = 0.0
    """The time at which the archiver got such a sample, in whole seconds. Its own time can be far
    earlier."""
    severity: int = 0

    @property
    def heard(self) -> float:
        """The time at which the archiver got the sample, as nearly as is known."""
        return max(self.time, self.regained)


class Step(NamedTuple):
    start: float
    end: float
    value: Any


@dataclass(frozen=True)
class Series:
    all: list[Sample]
    """The samples, in order of time."""

    @property
    def times(self) -> Floats:
        return np.array([sample.time for sample in self.all])

    @property
    def heard(self) -> list[float]:
        return [sample.heard for sample in self.all]

    def steps(self, start: float = -inf, end: float = inf) -> Iterator[Step]:
        """Yield each valid value that held between `start` and `end`, with its whole span."""
        first = max(0, bisect(self.all, start, key=lambda sample: sample.time) - 1)
        for index in range(first, len(self.all)):
            time, value, *_ = self.all[index]
            if time >= end:
                return
            if value is not None:
                yield Step(
                    time, self.all[index + 1].time if index + 1 < len(self.all) else inf, value
                )

    def before(self, instant: float) -> float:
        """Return the time of the last sample before an instant, or minus infinity."""
        count = bisect_left(self.all, instant, key=lambda sample: sample.time)
        return self.all[count - 1].time if count else -inf

    def when(self, value: float) -> Spans:
        return Spans((step.start, step.end) for step in self.steps() if step.value == value)

    def at(self, instants: Floats) -> Floats:
        """Return a numeric PV's value just before each instant, or NaN."""
        values = np.array([None, *(sample.value for sample in self.all)], float)
        return values[np.searchsorted(self.times, instants)]
