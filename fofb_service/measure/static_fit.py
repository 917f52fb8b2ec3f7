"""Settles the static matrix of a ring whose devices differ.

The tones stop well above DC, so each corrector's static gain is an extrapolation, and their common
scale most of all. The old matrix is therefore a prior: its scale stays unless the data contradict
it, and each gain moves from it only as far as its own error warrants (empirical Bayes). The
correctors' responses are then fitted again to that matrix, so that the two agree at the tones.
"""

import math
from dataclasses import replace

import numpy as np

from .device_fit import FREE_GAIN, DeviceFit, GainPrior
from .gain_fit import GainFit

UNSEEN_SCALE = 0.03
"""What a response may still change by below the lowest tone, beyond the fit's own error. Skin
effect with a corner at 5 kHz takes 5 % off at 30 Hz, of which the fit finds about half."""
CONTRADICTS = 3.0  # standard errors
LEAST_SPREAD = 0.002  # a prior this narrow holds a gain where it is
_MAD_TO_SIGMA = 1.4826  # for a normal distribution
_STEPS = 2


def settle_static(devices: DeviceFit, found: GainFit) -> GainFit:
    """`found` is from the matrix that `devices` was fitted with. `devices` is brought into line."""
    own_errors, common_error = devices.gain_errors()
    common_error = math.hypot(common_error, UNSEEN_SCALE)
    gains = found.correctors.gains
    known = np.isfinite(gains) & (gains != 0)
    logs = np.log(np.abs(np.where(known, gains, 1)))
    spread, common = np.full(len(gains), FREE_GAIN), 0.0
    if known.any():
        common = float(np.median(logs[known]))
        apart = np.abs(logs - common)
        scatter = _MAD_TO_SIGMA * np.median(apart[known])
        real = math.sqrt(max(scatter**2 - np.median(own_errors[known]) ** 2, LEAST_SPREAD**2))
        spread[known & (apart < CONTRADICTS * np.hypot(real, own_errors))] = real
    kept_scale = common if abs(common) > CONTRADICTS * common_error else 0.0

    beyond_prior = np.exp(np.where(known, logs - kept_scale, 0))
    devices.restart_gains(beyond_prior, GainPrior(spread, LEAST_SPREAD))
    for _ in range(_STEPS):
        devices.step_correctors(found.matrix / beyond_prior)
    change, live = devices.gains / beyond_prior, ~found.correctors.dead
    own_errors = devices.gain_errors()[0]
    own_error = math.sqrt(np.mean(own_errors[live] ** 2))
    unseen, matrix = math.hypot(own_error, common_error), found.matrix * change
    return replace(
        found,
        correctors=replace(found.correctors, gains=gains * change),
        matrix=matrix,
        error=np.hypot(found.error, np.hypot(own_errors, common_error) * matrix),
        uncertainty=math.hypot(found.uncertainty, unseen),
        unconstrained_uncertainty=math.hypot(found.unconstrained_uncertainty, unseen),
        gain_uncertainty=math.hypot(found.gain_uncertainty, own_error),
    )
