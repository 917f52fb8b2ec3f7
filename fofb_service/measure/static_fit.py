"""Settles the static matrix of a ring whose devices differ.

The tones stop well above DC, so each corrector's static gain is an extrapolation, and their common
scale most of all. The old matrix is therefore a prior: its scale stays unless the data contradict
it, and each gain moves from it only as far as its own error warrants (empirical Bayes). The
correctors' responses are then fitted again to that matrix, so that the two agree at the tones.
Arrays that have different bands each have a scale of their own.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from .device_fit import FREE_GAIN, DeviceFit, GainPrior
from .gain_fit import GainFit

UNSEEN_SCALE, UNSEEN_HZ = 0.03, 30.0
"""The relative change of a response that may lie unseen below a lowest tone of UNSEEN_HZ, beyond
the fit's own error. Skin effect with a corner at 5 kHz takes 5 % off at 30 Hz, of which the fit
finds about half. For a higher tone the uncertainty grows as skin effect does, with the root of the
frequency."""
REJECTION_SIGMAS = 3.0  # standard errors
LEAST_SPREAD = 0.002  # a prior this narrow holds a gain where it is
_MAD_TO_SIGMA = 1.4826  # for a normal distribution
_STEPS = 2


def settle_static(devices: DeviceFit, found: GainFit) -> GainFit:
    """Return `found` with the correctors' static gains drawn towards the old matrix's.

    `found` must come from the matrix that `devices` was fitted with. `devices` is refitted in place
    to agree with the result.
    """
    gains = found.correctors.gains
    beyond_prior, spread, own_errors, common_errors = np.empty((4, len(gains)))
    for own, lowest_hz in devices.lowest_tones:
        errors, common_error = devices.gain_errors(own)
        unseen_scale = UNSEEN_SCALE * math.sqrt(max(lowest_hz / UNSEEN_HZ, 1))
        common_errors[own] = common_error = math.hypot(common_error, unseen_scale)
        beyond_prior[own], spread[own] = _prior(gains[own], errors, common_error)

    devices.restart_gains(beyond_prior, GainPrior(spread, LEAST_SPREAD))
    for _ in range(_STEPS):
        devices.step_correctors(found.matrix / beyond_prior)
    change, live = devices.gains / beyond_prior, ~found.correctors.dead
    for own, _ in devices.lowest_tones:
        own_errors[own] = devices.gain_errors(own)[0]
    own_error, matrix = math.sqrt(np.mean(own_errors[live] ** 2)), found.matrix * change
    common_error = math.sqrt(np.average(common_errors**2, weights=(matrix**2).sum(axis=0)))
    unseen = math.hypot(own_error, common_error)
    return replace(
        found,
        correctors=replace(found.correctors, gains=gains * change),
        matrix=matrix,
        error=np.hypot(found.error, np.hypot(own_errors, common_errors) * matrix),
        uncertainty=math.hypot(found.uncertainty, unseen),
        unconstrained_uncertainty=math.hypot(found.unconstrained_uncertainty, unseen),
        gain_uncertainty=math.hypot(found.gain_uncertainty, own_error),
    )


def _prior(gains: Floats, own_errors: Floats, common_error: float) -> tuple[Floats, Floats]:
    """Return one band's gains over the prior's, and the prior's spread for their logarithms."""
    known = np.isfinite(gains) & (gains != 0)
    logs = np.log(np.abs(np.where(known, gains, 1)))
    spread, common = np.full(len(gains), FREE_GAIN), 0.0
    if known.any():
        common = float(np.median(logs[known]))
        apart = np.abs(logs - common)
        scatter = _MAD_TO_SIGMA * np.median(apart[known])
        real = math.sqrt(max(scatter**2 - np.median(own_errors[known]) ** 2, LEAST_SPREAD**2))
        spread[known & (apart < REJECTION_SIGMAS * np.hypot(real, own_errors))] = real
    kept_scale = common if abs(common) > REJECTION_SIGMAS * common_error else 0.0
    return np.exp(np.where(known, logs - kept_scale, 0)), spread
