"""Predicts, from the whole loop's response, the motion that a gain set leaves of a disturbance."""

from dataclasses import dataclass

import numpy as np

from ..analysis import Loop
from ..analysis.linear import Inverse
from ..arrays import Floats
from ..design import GainSet
from ..machine import RingPlane
from .disturbance import Disturbance, mean_ibm

_BAND = 0.05  # of its frequency: S is smooth, away from the lines


@dataclass(frozen=True, eq=False)
class Prediction:
    ibm_um: float
    """The predicted value of `IBM:MEAN`."""
    hz: Floats
    asd: Floats
    """The amplitude spectral density at each of `hz`, in µm/√Hz, as the RMS over the controlled
    BPMs."""
    efforts_ma: Floats
    """The RMS outputs of the slow array and the fast one."""
    slews_ma_per_s: Floats
    """The RMS rate of change of the same outputs."""


def predict(gains: GainSet, machine: RingPlane, disturbance: Disturbance) -> Prediction:
    loop, near_hz = Loop.on(gains, machine), np.array([line.hz for line in gains.tuning.lines])
    first, centres = disturbance.bands(_BAND, near_hz)
    power, efforts = [], []
    for centre, spectra in zip(centres, np.split(disturbance.spectra, first[1:]), strict=True):
        omega = 2 * np.pi * centre / machine.dynamics.sample_rate_hz
        inverse = Inverse(loop.return_difference(omega)).formed().astype(np.complex64)
        errors = inverse @ np.hstack(list(spectra))
        left = loop.without_plant(omega, np.complex64) @ errors
        power.append((np.abs(left) ** 2).reshape(loop.size, len(spectra), -1).sum(axis=2).T)
        outputs = loop.controller.outputs(omega, errors)
        arrays = (outputs[rows] for rows in loop.controller.rows.values())
        efforts.append([float(np.vdot(own, own).real) / max(len(own), 1) for own in arrays])
    bins = np.vstack(power)
    asd = np.sqrt(bins.mean(axis=1) / disturbance.bin_hz)
    hz = disturbance.bin_hz * np.arange(1, len(asd) + 1)
    slews = (2 * np.pi * centres) ** 2 @ np.array(efforts)
    return Prediction(mean_ibm(bins), hz, asd, np.sqrt(np.sum(efforts, axis=0)), np.sqrt(slews))
