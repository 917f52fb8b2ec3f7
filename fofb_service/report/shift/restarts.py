"""Finds the times when the archiver itself was down, from the marks that it leaves on starting.

The appliance marks the first sample that it stores of each PV after a start (PVMetrics). That
proves a gap, which ended no later than `cnxregainedepsecs` and began after the PV's sample before.
It stores no sample that it already has, so a quiet PV's mark can be days late. Binned replies have
no marks at all. So a few PVs are read whole to learn of each restart, and a few busy ones are read
whole round it to learn when the gap began.
"""

from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

from .series import Series
from .spans import Spans


class Restarts(NamedTuple):
    down: Spans
    """The times when the archiver was down."""
    unplaced: Spans
    """The spans in which the archiver restarted at an unknown time, as only a later sample's mark
    shows the restart."""


def find_restarts(
    whole: Collection[Series],
    read_round: Callable[[float], list[Series]],
    patience_s: float,
    within: Spans,
) -> Restarts:
    """Return the restarts that may fall `within` some spans.

    `whole` are PVs that were read unbinned. `read_round` gives the busy PVs, unbinned, round an
    instant, and they are silent for no longer than `patience_s` while all is well.
    """
    marked = [span for series in whole for span in _marked_spans(series)]
    busy = [s for span in _narrowed(marked) if Spans([span]) & within for s in read_round(span[1])]
    timely = [span for series in busy for span in _marked_spans(series)]
    down, unplaced = [], []
    for start, end in _narrowed(marked + timely):
        last = max([start, *(t for s in (*whole, *busy) for t in s.heard if t < end)])
        was_busy = any(max(start, end - patience_s) < t < end for s in busy for t in s.heard)
        if was_busy and not any(first < end <= mark for first, mark in timely):
            unplaced.append((start, end))
        else:
            down.append((last, end))
    return Restarts(Spans(down), Spans(unplaced))


def _marked_spans(series: Series) -> list[tuple[float, float]]:
    """Return the span before each sample that is marked as the first since the archiver restarted.

    A PV's very first sample has the mark too, but that says only that the PV was newly requested.
    """
    return [(one.heard, other.heard) for one, other in pairwise(series.all) if other.lost == 0]


def _narrowed(spans: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """Narrow down spans that each hold a restart.

    Those that overlap are taken to hold the same one.
    """
    narrowed: list[tuple[float, float]] = []
    for start, end in sorted(spans, key=lambda span: span[1]):
        if narrowed and start < narrowed[-1][1]:
            narrowed[-1] = max(start, narrowed[-1][0]), narrowed[-1][1]
        else:
            narrowed.append((start, end))
    return narrowed
