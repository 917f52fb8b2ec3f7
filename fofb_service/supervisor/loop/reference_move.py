"""Refuses a move of the reference that would trip a loop which is driving its correctors."""

import numpy as np

from ...arrays import Int32s
from ...dsp import Bank, PlanePort
from ...errors import FofbError
from ...machine import Machine

WEAKEST_MODE = 1e-3
"""Of the strongest. Weaker modes may leak, or never settle, so their currents are not counted."""


def check_reference_move(port: PlanePort, bank: Bank, new_nm: Int32s, machine: Machine) -> None:
    """`bank` is the one that runs. A move that the loop could take as a step always passes."""
    selection, limits = bank.gains.selection, bank.protection
    move_nm = (new_nm.astype(float) - bank.reference_nm)[selection.bpms]
    largest_um, step_um = np.abs(move_nm).max() / 1e3, limits.trip_nm / 2e3
    if largest_um <= step_um:
        return
    if not limits.guards.slew_nm_per_s:
        raise FofbError(
            f"that moves the reference by {largest_um:.1f} um, which could trip the loop, as the "
            "DSP's firmware (window layout 1) cannot ramp it: open the loop, or go in steps of at "
            f"most {step_um:g} um"
        )
    if port.status().pending_nm:  # the present currents are not yet those of the bank's reference
        return
    slow = selection.slow
    response = np.nan_to_num(machine.response[np.ix_(selection.bpms, slow)])  # nm/µA
    added_ua = np.linalg.lstsq(response, move_nm, WEAKEST_MODE)[0] - port.mean_outputs_ua[slow]
    magnet_ua = np.abs(port.setpoints_ua[slow] + added_ua)
    over = (np.abs(added_ua) > limits.output_limit_ua) | (
        magnet_ua >= limits.corrector_limit_ua[slow]
    )
    if over.any():
        raise FofbError(
            f"that reference needs more current than {machine.name_correctors(slow[over])} may "
            f"carry (up to {np.abs(added_ua[over]).max() / 1e6:.1f} A from the loop), which could "
            "trip the loop"
        )
