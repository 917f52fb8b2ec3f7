"""Each corrector's bandwidth, and those that are far slower than the rest of their array."""

import math

import numpy as np

from ..arrays import Floats, Mask
from .machine import RingPlane

SLOW_SHARE = 0.45
"""A corrector is slow below this share of its array's median bandwidth. Correctors of one make are
within a factor of two, and a thick chamber takes off a factor of three or more."""


def corrector_bandwidths_hz(machine: RingPlane) -> Floats:
    """Where each one's response first falls 3 dB below its static one, or else half the rate.

    It takes in the BPMs' mean response, as the beam shows only the product of the two.
    """
    dynamics = machine.dynamics
    hz = np.geomspace(1e-5, 0.5, 1000) * dynamics.sample_rate_hz
    omegas = 2 * math.pi * hz / dynamics.sample_rate_hz
    sizes = np.abs(machine.corrector_responses(omegas) * machine.bpm_responses(omegas).mean(axis=0))
    for array in machine.arrays:
        sizes[array.correctors] *= np.hypot(1, (array.dynamics.highpass_hz or 0) / hz)
    below = sizes < math.sqrt(0.5)
    return np.asarray(np.where(below.any(axis=1), hz[below.argmax(axis=1)], hz[-1]))


def slow_correctors(machine: RingPlane, among: Mask) -> Mask:
    """Those of `among` that are far slower than the usual one of `among` in their array."""
    hz, slow = corrector_bandwidths_hz(machine), np.zeros_like(among)
    for array in (among & (machine.array_of == i) for i in range(len(machine.arrays))):
        if array.any():
            slow |= array & (hz < SLOW_SHARE * np.median(hz[array]))
    return slow
