"""The archived spectra of one plane, and the lines in them that are new."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Floats
from .series import Series
from .spans import Spans

# A narrow resonance's power scatters at worst exponentially. It is then above three times its 90th
# percentile in one spectrum of a thousand, and in three running all but never.
USUAL_PERCENTILE, RISE, RUN = 90, 3.0, 3
PROMINENCE = 4.0  # of a line's rise over the median rise two and three bins away
FEWEST_USUAL = 5  # spectra that say what is usual
MOST_LINES = 12
AXIS_DRIFT = 0.02  # the most that FREQ:LOG moves with the stream's rate


@dataclass(frozen=True, eq=False)
class ArchivedSpectra:
    edges_hz: Floats
    """The edges of the logarithmic bins, of which there is one more than there are bins."""
    times: Floats
    asd: Floats
    """The spectra, as times x bins in µm/√Hz. They are NaN where INVALID, or on another frequency
    axis."""

    @classmethod
    def of(cls, axes: Series, spectra: Series) -> Self | None:
        """Return the spectra on the latest frequency axis, or None if there is none, or no spectrum
        on it."""
        steps = [step for step in axes.steps() if len(step.value) and step.value[0] > 0]
        if not steps:
            return None
        axis = steps[-1].value
        alike = Spans(
            (step.start, step.end)
            for step in steps
            if len(step.value) == len(axis) and np.allclose(step.value, axis, AXIS_DRIFT)
        )
        asd = np.full((len(spectra.all), len(axis)), np.nan)
        for row, sample, fits in zip(asd, spectra.all, alike.hold(spectra.times), strict=True):
            if fits and sample.value is not None and len(sample.value) == len(axis):
                row[:] = sample.value
        # The first group is one bin of the transform, and each frequency is its group's middle.
        edges = [axis[0] / 2]
        for middle in axis:
            edges.append(2 * middle - edges[-1])
        sound = np.isfinite(asd).any() and (np.diff(edges) > 0).all()
        return cls(np.array(edges), spectra.times, asd) if sound else None


@dataclass(frozen=True)
class NewLine:
    hz: float | None
    """The line's frequency, or None where the archive lacks ASD:LOG:HZ."""
    between_hz: tuple[float, float]
    um: float
    """The motion that the line added, as an RMS over the controlled BPMs: the median while it was
    seen."""
    first_seen: float
    last_seen: float


@dataclass(frozen=True)
class NewLines:
    lines: list[NewLine]
    """The new lines, with the strongest first."""
    compared_with: tuple[float, float]
    """The times of the first and the last of the spectra that say what is usual."""


def new_lines(
    spectra: ArchivedSpectra,
    steady: Spans,
    start: float,
    peaks_at: Callable[[float], Floats | None],
) -> NewLines | None:
    """Find the lines that the spectra have after `start`, and did not have before it.

    Only the spectra in `steady` count, as opening the loop lets every line out. Without enough of
    them before `start`, the first tenth stand in. None if there are too few even so. `peaks_at`
    gives ASD:LOG:HZ at a time.
    """
    rows = steady.hold(spectra.times) & np.isfinite(spectra.asd[:, 0])
    times, density = spectra.times[rows], spectra.asd[rows] ** 2
    split = int(np.searchsorted(times, start))
    if split < FEWEST_USUAL:
        split = max(FEWEST_USUAL, len(times) // 10)
    if len(times) < split + RUN:
        return None
    compared_with = float(times[0]), float(times[split - 1])
    usual, times, density = density[:split], times[split:], density[split:]
    rise = density - np.median(usual, axis=0)
    around = sliding_window_view(np.pad(rise, [(0, 0), (3, 3)], "edge"), 7, axis=1)
    seen = (
        (density > RISE * np.percentile(usual, USUAL_PERCENTILE, axis=0))
        & (rise >= around[..., 2:5].max(axis=-1))
        & (rise > PROMINENCE * np.median(around[..., [0, 1, 5, 6]], axis=-1))
    )
    power, lines = rise * np.diff(spectra.edges_hz), list[NewLine]()
    for peak in np.argsort(-(power * seen).sum(axis=0)):
        lobe = slice(max(peak - 1, 0), peak + 2)  # a line may lie on the edge between two bins
        runs = np.flatnonzero(sliding_window_view(seen[:, lobe].any(axis=1), RUN).all(axis=1))
        if not (len(runs) and seen[:, peak].any()) or len(lines) == MOST_LINES:
            continue
        when = np.flatnonzero(seen[:, peak])
        peaks = peaks_at(times[when[len(when) // 2]])
        lines.append(
            NewLine(
                float(peaks[peak]) if peaks is not None and len(peaks) == rise.shape[1] else None,
                (float(spectra.edges_hz[peak]), float(spectra.edges_hz[peak + 1])),
                float(np.sqrt(np.median(power[when, lobe].sum(axis=1).clip(0)))),
                float(times[runs[0]]),
                float(times[runs[-1] + RUN - 1]),
            )
        )
        seen[:, lobe] = False
    return NewLines(sorted(lines, key=lambda line: -line.um), compared_with)
