"""Refuses a move of the reference that would trip a loop which is driving its correctors."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Int32s
from ...dsp import Bank
from ...errors import FofbError
from ...machine import SLOW, RingPlane

WEAKEST_MODE = 1e-3
"""The smallest singular value, as a fraction of the largest, whose mode's currents are counted.
Weaker modes may leak, or never settle."""


@dataclass(frozen=True, eq=False)
class WorkingPoint:
    """An orbit, and the currents that give it, for every device of the ring."""

    orbit_nm: Floats
    outputs_ua: Floats
    """The loop's outputs, which the magnets get negated."""
    setpoints_ua: Int32s


def is_small_move(bank: Bank, new_nm: Int32s) -> bool:
    """Return whether the loop can take the new reference as one step.

    Raises if it cannot, and the firmware cannot ramp the reference either.
    """
    selection, limits = bank.gains.selection, bank.protection
    move_nm = (new_nm.astype(float) - bank.reference_nm)[selection.bpms]
    largest_um, step_um = np.abs(move_nm).max() / 1e3, limits.trip_nm / 2e3
    if largest_um <= step_um:
        return True
    if not limits.guards.slew_nm_per_s:
        raise FofbError(
            f"that moves the reference by {largest_um:.1f} um, which could trip the loop, as the "
            "DSP's firmware (window layout 1) cannot ramp it: open the loop, or go in steps of at "
            f"most {step_um:g} um"
        )
    return False


def check_currents(bank: Bank, new_nm: Int32s, start: WorkingPoint, machine: RingPlane) -> None:
    """Raise unless the slow array has the range to take the orbit from `start` to `new_nm`."""
    selection, limits, slow = bank.gains.selection, bank.protection, bank.gains.selection.slow
    response = machine.known_response[np.ix_(selection.bpms, slow)]  # nm/µA
    move_nm = (new_nm - start.orbit_nm)[selection.bpms]
    added_ua = np.linalg.lstsq(response, move_nm, WEAKEST_MODE)[0] - start.outputs_ua[slow]
    magnet_ua = np.abs(start.setpoints_ua[slow] + added_ua)
    over = (np.abs(added_ua) > limits.output_limit_ua[SLOW]) | (
        magnet_ua >= limits.corrector_limit_ua[slow]
    )
    if over.any():
        raise FofbError(
            f"that reference needs more current than {machine.name_correctors(slow[over])} may "
            f"carry (up to {np.abs(added_ua[over]).max() / 1e6:.1f} A from the loop), which could "
            "trip the loop"
        )
