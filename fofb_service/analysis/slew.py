"""Finds how large a disturbance the loop can answer before a supply reaches its slew rate."""

import math

import numpy as np

from ..machine import Array
from .loop import Loop


def slew_limited_um(loop: Loop, array: Array, norms: dict[float, float], rate_hz: float) -> float:
    """Return the amplitude of the least sinusoid that drives a supply at its slew rate.

    The amplitude is the RMS over the BPMs, in µm, of the orbit that is worst for that supply.
    `norms` has the norm of the response to the array's outputs, on the sweep's grid. The frequency
    is the one at which that norm changes fastest. An output that steps once in each block has the
    whole block to make its step, which comes to the same rate.
    """

    def per_second(omega: float) -> float:
        return 2 * math.sin(omega / 2) * rate_hz

    omega = max(norms, key=lambda omega: norms[omega] * per_second(omega))
    amps_per_mm = np.linalg.norm(loop.response(omega).block(array.name), axis=1).max()
    asked = float(amps_per_mm) * math.sqrt(loop.size) * per_second(omega)
    return 1e3 * array.slew_amps_per_s / asked
