"""Names the devices that are reversed or swapped between two matrices of one ring."""

from dataclasses import dataclass

import numpy as np

from .machine import RingPlane, Selection
from .wiring import MAX_SWAP_RESIDUAL, cycles, find_wiring, rank_one_gains, scaled

ELEMENT_ERROR = 0.01  # of an ordinary measurement, over the RMS element


@dataclass(frozen=True)
class Miswiring:
    is_bpm: bool
    devices: tuple[int, ...]
    """The zero-based indices in the ring of one device that is reversed, or of several that are
    swapped."""


def find_miswiring(before: RingPlane, after: RingPlane, selection: Selection) -> list[Miswiring]:
    """Find the swaps and reversals that turn one matrix into the other.

    Only selected devices that are alive in both are compared.
    """
    bpms, correctors = selection.bpms, selection.correctors
    bpms = bpms[~(before.dead_bpms | after.dead_bpms)[bpms]]
    correctors = correctors[~(before.dead_correctors | after.dead_correctors)[correctors]]
    old, new = (m.known_response[np.ix_(bpms, correctors)] for m in (before, after))
    if not (old.any() and new.any()):
        return []
    variance = np.full(old.shape, ELEMENT_ERROR**2 * np.mean(new**2))
    rows, columns = (np.linalg.norm(new, axis=axis) > 0 for axis in (1, 0))
    sources = find_wiring(new, variance, old, rows, columns)
    old = old[np.ix_(*sources)]
    row_gains, column_gains = rank_one_gains(new, old, 1 / variance)
    squares = (new - scaled(old, row_gains, column_gains)) ** 2
    found = []
    for axis, numbers, gains in [(1, bpms, row_gains), (0, correctors, column_gains)]:
        explained = squares.sum(axis) < MAX_SWAP_RESIDUAL * (new**2).sum(axis)
        groups = [[i] for i in np.flatnonzero((gains < 0) & explained)] + cycles(sources[1 - axis])
        found += [Miswiring(axis == 1, tuple(sorted(numbers[each].tolist()))) for each in groups]
    return found


def describe_miswiring(faults: list[Miswiring], machine: RingPlane) -> list[str]:
    """Describe each fault, as in `corrector 12 reversed` or `BPMs 7-8 swapped`."""
    phrases = []
    for is_bpm, name in [(False, machine.name_correctors), (True, machine.name_bpms)]:
        own = [fault for fault in faults if fault.is_bpm == is_bpm]
        if flipped := sorted(f.devices[0] for f in own if len(f.devices) == 1):
            phrases.append(f"{name(flipped)} reversed")
        phrases += [f"{name(list(f.devices))} swapped" for f in own if len(f.devices) > 1]
    return phrases
