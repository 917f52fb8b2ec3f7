"""Short traces of a stop, of a fixed length, for a panel."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats
from .record import PostMortem, Signals

TRACE_POINTS = 1000
"""The length of a trace, which is about a plot's width in pixels. As float32 it is well within the
16 kB that any client takes."""


@dataclass(frozen=True, eq=False)
class Traces:
    """This class holds a stop's traces for a panel.

    Devices are zero-based, and what the file lacks is None.
    """

    time_ms: Floats
    """The time after the stop of each of the TRACE_POINTS."""
    bpm: int | None
    orbit_um: Floats | None
    """The distance of the BPM `bpm` from its reference, at each of `time_ms`."""
    corrector: int | None
    current_ma: Floats | None
    """The loop's share of the current in `corrector`, at each of `time_ms`."""
    before_um: Floats
    """The orbit at every BPM just before the traces begin, with 0 for those that the file lacks."""
    at_um: Floats
    after_um: Floats | None

    @classmethod
    def of(cls, record: PostMortem, bpms: int) -> Self:
        """Cut the traces from a record that holds its stop, for a ring with `bpms` BPMs."""
        view, orbit = record.close_view, record.orbit

        def trace(signals: Signals) -> tuple[int | None, Floats | None]:
            if (column := record.foremost(signals)) is None:
                return None, None
            return int(signals.devices[column]), _thinned(signals.values[view, column])

        def ring(values: Floats) -> Floats:
            whole, known = np.zeros(bpms), orbit.devices < bpms
            whole[orbit.devices[known]] = values[known]
            return whole

        time_ms, after = record.time_ms[view], record.after(orbit)
        return cls(
            np.linspace(time_ms[0], time_ms[-1], TRACE_POINTS),
            *trace(orbit),
            *trace(record.currents),
            ring(record.before(orbit)),
            ring(orbit.values[record.last]),
            None if after is None else ring(after),
        )


def _thinned(values: Floats) -> Floats:
    """Return TRACE_POINTS that keep every extreme: the least and greatest of each stretch in turn.

    Plain decimation would alias an oscillation, and could miss a spike.
    """
    if len(values) <= TRACE_POINTS:
        return values[np.rint(np.linspace(0, len(values) - 1, TRACE_POINTS)).astype(np.intp)]
    stretches = np.array_split(
        values, np.arange(1, TRACE_POINTS // 2) * len(values) * 2 // TRACE_POINTS
    )
    return np.concatenate([each[sorted([each.argmin(), each.argmax()])] for each in stretches])
