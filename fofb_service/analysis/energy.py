"""Estimates whether the loop could drive the beam's energy oscillation.

A kick where there is dispersion changes the orbit's length, and the energy answers through a
resonance at ω. The BPMs see that as an orbit along the unit dispersion d, and the loop answers in
turn. To first order this moves the resonance's poles by κ (ω / 2) dᵀ T(ω) d, with T = I - S. The
delay's phase at ω is not known well enough to tell the direction, so the worst is assumed.
"""

import math

import numpy as np

from ..arrays import Indices
from ..machine import RingPlane
from .loop import Loop

COUPLING = 1.5
"""The coupling κ: the dispersive orbit that the energy gives back for each unit that the correctors
make. It is 0.8 to 1.2 on the built-in rings."""
TUNE_ERROR = 0.1
"""The fraction by which the real synchrotron frequency may differ from `synchrotron_hz`."""


def antidamping_per_s(loop: Loop, machine: RingPlane, bpms: Indices) -> float | None:
    """Return the most that the loop takes off the oscillation's damping rate, in 1/s.

    It is None if the machine has no synchrotron frequency or no dispersion.
    """
    if not machine.synchrotron_hz or machine.dispersion is None:
        return None
    d = machine.dispersion[bpms] / (np.linalg.norm(machine.dispersion[bpms]) or 1)
    rate_hz = machine.dynamics.sample_rate_hz
    centre = 2 * math.pi * machine.synchrotron_hz / rate_hz
    omegas = (centre * (1 + TUNE_ERROR * np.linspace(-1, 1, 3))).tolist()
    omegas += [omega for omega in loop.resonances if omegas[0] < omega < omegas[-1]]
    gains = [omega * abs(d @ d - d @ loop.response(omega).S @ d) for omega in omegas]
    return float(COUPLING * rate_hz * max(gains) / 2)
