"""Names the devices that are reversed or swapped between two matrices of one ring."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Floats
from .machine import Machine, Selection

# A fault counts only if undoing it leaves less than this share of its devices' squared error.
EXPLAINED = 0.25


@dataclass(frozen=True)
class Miswiring:
    is_bpm: bool
    kind: Literal["reversed", "swapped"]
    devices: tuple[int, ...]
    """Zero-based in the ring: one that is reversed, or two that are swapped."""


def find_miswiring(before: Machine, after: Machine, selection: Selection) -> list[Miswiring]:
    """The faults that turn one matrix into the other, among selected devices that live in both.

    The fault that fits best is undone first, as a wrong row spoils every column's match.
    """
    bpms, correctors = selection.bpms, selection.correctors
    bpms = bpms[~(before.dead_bpms | after.dead_bpms)[bpms]]
    correctors = correctors[~(before.dead_correctors | after.dead_correctors)[correctors]]
    old, new = (np.nan_to_num(m.response[np.ix_(bpms, correctors)]) for m in (before, after))
    found: list[Miswiring] = []
    while old.size:
        by_row, by_column = _best_fault(old, new), _best_fault(old.T, new.T)
        is_bpm = by_row[0] < by_column[0]
        left, i, j = by_row if is_bpm else by_column
        if left >= EXPLAINED:
            break
        rows, numbers = (new, bpms) if is_bpm else (new.T, correctors)
        rows[[i, j]] = -rows[i] if i == j else rows[[j, i]]
        devices = tuple(sorted({int(numbers[i]), int(numbers[j])}))
        found.append(Miswiring(is_bpm, "reversed" if i == j else "swapped", devices))
    return found


def describe_miswiring(faults: list[Miswiring], machine: Machine) -> list[str]:
    """As in `corrector 12 reversed` and `BPMs 7-8 swapped`."""
    phrases = []
    for is_bpm, name in [(False, machine.name_correctors), (True, machine.name_bpms)]:
        own = [fault for fault in faults if fault.is_bpm == is_bpm]
        if flipped := sorted(f.devices[0] for f in own if f.kind == "reversed"):
            phrases.append(f"{name(flipped)} reversed")
        phrases += [f"{name(list(f.devices))} swapped" for f in own if f.kind == "swapped"]
    return phrases


def _best_fault(old: Floats, new: Floats) -> tuple[float, int, int]:
    """The share of the error that it leaves, and two rows to swap or, if equal, to negate."""
    old_power, new_power = (old**2).sum(axis=1), (new**2).sum(axis=1)
    products = new @ old.T
    distance = new_power[:, None] + old_power - 2 * products
    own = np.diag(distance)
    now, undone = np.add.outer(own, own), distance + distance.T
    np.fill_diagonal(now, own)
    np.fill_diagonal(undone, own + 4 * np.diag(products))
    above_rounding = now > 1e-9 * old_power.mean()
    left = np.divide(undone, now, out=np.ones_like(now), where=above_rounding)
    i, j = np.unravel_index(left.argmin(), left.shape)
    return float(left[i, j]), int(i), int(j)
