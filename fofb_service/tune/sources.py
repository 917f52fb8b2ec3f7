"""LOCATE: the strongest lines of a disturbance, and the corrector nearest to each one's source."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, real_product
from ..machine import RingPlane
from .disturbance import Disturbance

MOST_SOURCES = 8
_PROMINENCE = 4.0  # in power, over the median of the bins around
_LEAST_UM = 1e-3  # the readings are whole nm
_PATTERN_ERROR = 0.1  # ample for errors of a few per cent in the matrix and in the BPMs' gains
_EXPLAINED = 0.8  # of a line's power, by a corrector and one of the _NEIGHBOURS most like it
_NEIGHBOURS = 5
_SKIRT_OVER_FLOOR, _SKIRT_OF_PEAK = 1.5, 0.003  # a line's bins have more power than both
_NEXT_PEAK = 2.0  # a rise by this factor, on the way down from a peak, begins another line
_ERROR_MARGIN = 3.0
"""The factor on the patterns' errors and on the background, in case they are understated."""


@dataclass(frozen=True)
class LineSource:
    hz: float
    um: float
    """The line's RMS over time and over the controlled BPMs, as it would be with the loop open."""
    corrector: int | None
    """The zero-based corrector nearest to the source, or None where no single kick explains the
    line."""

    @property
    def number(self) -> int:
        """Return the corrector's number, counted from 1, or 0 if there is none."""
        return 0 if self.corrector is None else self.corrector + 1


def locate(
    disturbance: Disturbance, machine: RingPlane, bpms: Indices, clock: float = 1.0
) -> list[LineSource]:
    """Find the disturbance's lines, strongest first, and the live corrector nearest to each source.

    `bpms` are the BPMs that the disturbance has.

    `clock` is the stream's real rate over the configured one, so that the frequencies are true.
    """
    power, kicks = disturbance.power, _Kicks(machine, bpms)
    along = disturbance.power_along(kicks.modes)
    sources = []
    for line, around in _lines(power):
        excess = np.maximum(power[line] - np.median(power[around]), 0)
        if (um := float(np.sqrt(excess.sum()))) > _LEAST_UM:
            samples = np.hstack(list(real_product(kicks.modes.T, disturbance.spectra[line])))
            background = len(line) * np.median(along[around], axis=0)
            corrector = kicks.nearest((samples @ samples.conj().T).real, background)
            hz = float(np.average(disturbance.hz[line], weights=excess))
            sources.append(LineSource(clock * hz, um, corrector))
    return sorted(sources, key=lambda source: -source.um)[:MOST_SOURCES]


def _lines(power: Floats) -> list[tuple[Indices, Indices]]:
    """Return the bins of each peak that stands out, and the bins that give its background."""
    found, taken = [], np.zeros(len(power), bool)
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    for top in tops[np.argsort(-power[tops])].tolist():
        reach = max(8, top // 4)
        around = np.arange(max(top - reach, 0), min(top + reach + 1, len(power)))
        # On a slope, one side is always far below.
        floor = max(np.median(power[around[around < top]]), np.median(power[around[around > top]]))
        if taken[top] or not power[top] > _PROMINENCE * floor:
            continue
        edge, first, last = max(_SKIRT_OVER_FLOOR * floor, _SKIRT_OF_PEAK * power[top]), top, top
        while first > 0 and edge < power[first - 1] < _NEXT_PEAK * power[first : top + 1].min():
            first -= 1
        while (
            last + 1 < len(power)
            and edge < power[last + 1] < _NEXT_PEAK * power[top : last + 1].min()
        ):
            last += 1
        line = np.arange(first, last + 1)
        found.append((line[~taken[line]], around))
        taken[line] = True
    return found


class _Kicks:
    """The orbit of a kick at each live corrector, in the modes of them all."""

    def __init__(self, machine: RingPlane, bpms: Indices) -> None:
        R = machine.response[bpms]
        self._correctors = np.flatnonzero(
            ~machine.dead_correctors & np.isfinite(R).all(axis=0) & R.any(axis=0)
        )
        R = R[:, self._correctors] / np.linalg.norm(R[:, self._correctors], axis=0)
        self.modes = np.linalg.svd(R)[0]
        self._patterns, self._error = (
            self.modes.T @ R,
            max(_ERROR_MARGIN * machine.matrix_error, _PATTERN_ERROR),
        )

    def nearest(self, covariance: Floats, background: Floats) -> int | None:
        """Return the corrector whose kick best explains a line, or None if none does.

        `covariance` is the line's, in mode space, and `background` has the variances that the modes
        would have without it.

        Nearly all of any kick's orbit is in a few strong modes, in which far-apart correctors look
        alike. So this is a matched filter after whitening: every mode has the same weight, down to
        where the background or the error in the patterns takes over.
        """
        size = np.trace(covariance)
        unknown = background + size * self._error**2 / len(background)
        weights = 1 / np.sqrt(_ERROR_MARGIN * unknown + size * (self._patterns**2).mean(axis=1))
        line = (covariance - np.diag(background)) * np.outer(weights, weights)
        patterns = self._patterns * weights[:, None]
        patterns /= np.linalg.norm(patterns, axis=0)
        best = int(np.einsum("mc,mc->c", patterns, line @ patterns).argmax())

        # A kick between two correctors is, from outside, a pair of kicks at them.
        likeness = np.abs(patterns[:, best] @ patterns)
        explained = 0.0
        for other in np.argsort(-likeness)[:_NEIGHBOURS]:
            vectors, values, _ = np.linalg.svd(patterns[:, [best, other]], full_matrices=False)
            pair = vectors[:, values > 1e-6]
            explained = max(explained, np.linalg.eigvalsh(pair.T @ line @ pair)[-1])
        return int(self._correctors[best]) if explained > _EXPLAINED * np.trace(line) else None


def describe_sources(sources: Iterable[LineSource], machine: RingPlane) -> list[str]:
    return [
        f"{source.hz:.1f} Hz, {source.um:.2g} um, "
        + (
            "which no single kick explains"
            if source.corrector is None
            else f"near {machine.name_correctors([source.corrector])}"
        )
        for source in sources
    ]
