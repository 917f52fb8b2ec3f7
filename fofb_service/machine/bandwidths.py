"""Finds each corrector's bandwidth, and the correctors far slower than the rest of their array."""

import math

import numpy as np

from ..arrays import Floats, Mask
from .machine import RingPlane

SLOW_SHARE = 0.45
"""A corrector is slow below this share of its array's median bandwidth. Correctors of one make are
within a factor of two, and a thick chamber takes off a factor of three or more."""


def corrector_bandwidths_hz(machine: RingPlane) -> Floats:
    """Return each corrector's -3 dB frequency in Hz, or half the sample rate if it has none.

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
    """Return a mask of the correctors in `among` that are far slower than their array's median."""
    hz, slow = corrector_bandwidths_hz(machine), np.zeros_like(among)
    for array in (among & (machine.array_of == i) for i in range(len(machine.arrays))):
        if array.any():
            slow |= array & (hz < SLOW_SHARE * np.median(hz[array]))
    return slow
