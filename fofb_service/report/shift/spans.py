"""Sets of instants, as spans of Unix seconds."""

from collections.abc import Iterable, Iterator
from math import inf

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats


class Spans:
    """An ordered set of spans of time that do not meet. Each holds its start, and not its end."""

    def __init__(self, spans: Iterable[tuple[float, float]] = ()) -> None:
        self._edges: list[float] = []
        for start, end in sorted((float(start), float(end)) for start, end in spans if start < end):
            if self._edges and start <= self._edges[-1]:
                self._edges[-1] = max(self._edges[-1], end)
            else:
                self._edges += start, end

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __invert__(self) -> "Spans":
        edges = [-inf, *self._edges, inf]
        return Spans(zip(edges[::2], edges[1::2], strict=True))

    def __or__(self, other: "Spans") -> "Spans":
        return Spans([*self, *other])

    def __and__(self, other: "Spans") -> "Spans":
        return ~(~self | ~other)

    def __sub__(self, other: "Spans") -> "Spans":
        return ~(~self | other)

    @property
    def seconds(self) -> float:
        return sum((end - start for start, end in self), 0.0)

    def widened(self, before_s: float, after_s: float) -> "Spans":
        return Spans((start - before_s, end + after_s) for start, end in self)

    def longer_than(self, seconds: float) -> "Spans":
        return Spans((start, end) for start, end in self if end - start > seconds)

    def hold(self, instants: Floats, after_s: float = 0.0) -> NDArray[np.bool_]:
        """Return whether one span holds each instant, and all of the `after_s` that follow it."""
        first, last = np.searchsorted(self._edges, [instants, instants + after_s], "right")
        return np.asarray((first % 2 == 1) & (first == last))
