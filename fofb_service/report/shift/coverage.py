"""The times that the archive covers, and those of them that tell of the beam that users had."""

from collections.abc import Collection
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from ...config.service import MonitorConfig
from .period import Period
from .restarts import Restarts
from .series import Series
from .spans import Spans

IOC_LOST, SILENT = "the IOC was down, or out of the archiver's reach", "nothing was archived"
ARCHIVER_DOWN = "the archiver was down"
MISSED_SPECTRA = 3  # so many in a row are a gap, and no mere delay
SHORTEST_SILENCE_S = 15.0  # a starting IOC, or a busy host, can be quiet for some seconds
CONNECTING_S = 5.0  # the time that a starting IOC allows its permit
NOTICE_S = 1.0  # the IOC hears of an excitation, or of a lost beam, within this time


class Gap(NamedTuple):
    start: float
    end: float
    cause: str


class Coverage:
    def __init__(
        self,
        period: Period,
        gaps: list[Gap],
        no_beam: Spans,
        excited: Spans,
        monitor: MonitorConfig,
    ) -> None:
        """Work out the times that count.

        `excited` covers an excitation of either plane, as the planes are coupled.
        """
        self.period, self.gaps = period, gaps
        self.missing = Spans((gap.start, gap.end) for gap in gaps)
        self.recorded = period.span - self.missing
        self.no_beam, self.excited = no_beam & self.recorded, excited & self.recorded
        self.memory_s = monitor.average_s + 1 / monitor.resolution_hz + monitor.update_s
        """The time for which the PVs still hold what has ended: the average, the part of a segment
        that juts out of it, and the wait for an update."""
        self.left_out = (no_beam | excited).widened(NOTICE_S, self.memory_s)
        """The times whose spectra do not count, as the beam was absent or excited. They may reach
        back before the period."""
        self.counted = self.recorded - self.left_out


def without_beam(permit: Series) -> Spans:
    """Return the spans without a permit, which are taken to have had no beam.

    A starting IOC has no permit until it has found the permit's PV, so a short span at its start is
    left out.
    """
    starts = {sample.time for sample in permit.all if sample.lost}
    return Spans(
        (start, end)
        for start, end in permit.when(0)
        if start not in starts or end - start > CONNECTING_S
    )


def patience_s(period: Period, monitor: MonitorConfig, spectra: Series) -> float:
    """Return the longest wait between valid samples of ASD:LOG that is not a gap.

    The archive has the last word on their pace, as the configuration may have changed since.
    """
    paces = [monitor.average_s, monitor.update_s, 1 / monitor.resolution_hz]
    if len(waits := np.diff(spectra.times)) >= 10 * MISSED_SPECTRA:
        paces.append(float(np.median(waits)) - period.bin_s)
    return period.bin_s + max(MISSED_SPECTRA * max(paces), SHORTEST_SILENCE_S)


def find_gaps(
    period: Period,
    whole: Collection[Series],
    spectra: Collection[Series],
    others: Collection[Series],
    patience: float,
    restarts: Restarts,
) -> list[Gap]:
    """Find the gaps in the archive.

    The appliance marks a PV's first new sample after a lost connection, or its own restart.

    Only the PVs that were read `whole` keep those marks. An outage that still lasts has none yet.
    It shows as a silence of every PV while spectra were due, which is while those are valid.
    """
    lost = Spans((s.lost, s.heard) for samples in whole for s in samples.all if s.lost)
    marked = lost | restarts.down
    heard = np.unique(np.concatenate([samples.times for samples in (*whole, *spectra, *others)]))
    due = Spans((step.start, step.end) for samples in spectra for step in samples.steps())
    due |= restarts.unplaced
    waits = Spans(wait for wait in pairwise([*heard, inf]) if wait[1] - wait[0] > patience)
    silent = ((waits & due & Spans([(-inf, period.end)])) - marked).longer_than(patience)
    silent |= Spans([(-inf, heard.min(initial=inf))]) - marked
    causes = {IOC_LOST: lost, ARCHIVER_DOWN: restarts.down - lost, SILENT: silent}
    return sorted(Gap(*span, why) for why, spans in causes.items() for span in spans & period.span)
