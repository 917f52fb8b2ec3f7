"""Says in words which devices a measurement found to be wrong."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, Mask
from ..config import format_numbers
from ..machine import RingPlane
from ..machine.wiring import cycles
from .gain_fit import DEAD, DeviceGains, GainFit

WEAK = 0.6
"""A device is weak below this fraction of the usual gain, and strong above its inverse."""
MAX_MISFIT = 0.3
"""A device is unlike the matrix if its gain leaves over this fraction of its response unexplained,
and that is also over MISFIT_RATIO times the usual device's misfit."""
MISFIT_RATIO = 5  # times the usual device's misfit
_MAX_LISTED_SINGLY = 4  # more devices than this with one fault share a phrase


def find_suspects(fit: GainFit, before: RingPlane, columns: Indices, slow: Mask) -> list[str]:
    """Describe each faulty device, as in `corrector 12 reversed` or `BPMs 7 and 8 swapped`.

    Any names follow in brackets.

    `columns` are the excited correctors, and `slow` runs over the whole ring. BPMs that were out
    of service are passed over.
    """
    if np.median(fit.correctors.misfit[~fit.correctors.dead]) > 2 * MAX_MISFIT:
        return ["the whole ring is unlike the matrix, so no device can be named"]
    everyone, every_bpm = np.ones(len(columns), bool), np.arange(before.shape[0])
    return [
        *_phrases("corrector", fit.correctors, columns, before.corrector_names, everyone, slow),
        *_phrases(
            "BPM",
            fit.bpms,
            every_bpm,
            before.bpm_names,
            ~before.dead_bpms,
            np.zeros_like(before.bpms),
        ),
    ]


def _phrases(
    kind: str,
    found: DeviceGains,
    indices: Indices,
    names: NDArray[np.str_],
    in_service: Mask,
    slow: Mask,
) -> list[str]:
    def phrase(devices: list[int], fault: str) -> str:
        ring = indices[devices]
        *others, last = (str(index + 1) for index in ring)
        if len(ring) > _MAX_LISTED_SINGLY:
            return f"{kind}s {format_numbers((ring + 1).tolist())} {fault}"
        listed = f"{kind}s {', '.join(others)} and {last}" if others else f"{kind} {last}"
        return f"{listed} {fault}" + f" [{', '.join(names[ring])}]" * all(names[ring])

    known = ~found.dead & np.isfinite(found.gains)
    usual_gain = np.median(np.abs(found.gains[known])) if known.any() else 1
    usual_misfit = np.median(found.misfit[known]) if known.any() else 0
    misshapen = known & (found.misfit > max(MAX_MISFIT, MISFIT_RATIO * usual_misfit))
    gains = np.where(known & ~misshapen, found.gains / usual_gain, 1)
    faults = {
        "reversed": gains < -DEAD,
        "dead": found.dead,
        "slow": slow[indices],
        "weak": np.abs(gains) < WEAK,
        "strong": np.abs(gains) > 1 / WEAK,
        "too noisy to measure": found.noisy,
        "unlike the matrix": misshapen,
    }
    phrases = []
    for fault, mask in faults.items():
        devices = np.flatnonzero(mask & in_service).tolist()
        groups = (
            [devices] if len(devices) > _MAX_LISTED_SINGLY else [[device] for device in devices]
        )
        phrases += [phrase(group, fault) for group in groups]
    return phrases + [phrase(sorted(cycle), "swapped") for cycle in cycles(found.source)]
