"""Two rates against one, on the emulator's true beam, for the tests and the manual's figures."""

from typing import NamedTuple

import numpy as np
from rings import designed

from fofb_service.analysis import Loop, analyse
from fofb_service.arrays import decibels
from fofb_service.dsp import Protection
from fofb_service.emulator import closed_loop, simulate, true_machine

WRONG_RING = "emulator.seed=1", "emulator.matrix_error=0.01", "emulator.gain_error=0.02"
_PERIOD = 12_289  # a prime, so that no tone's alias falls on another tone
_TONE_NM = 5000.0
"""The sum of the tones' sizes at a typical BPM. At a tenth of this, the outputs' rounding to 1 µA
is 0.2 to 0.3 dB of the little that the loop leaves of a low tone, with one rate or two."""


class Comparison(NamedTuple):
    """Each pair has the figure with one rate, and then with two."""

    motion_um: tuple[float, float]
    peak_db: tuple[float, float]
    """The gate's, on the model."""
    true_peak_db: tuple[float, float]
    """The gate's, on the true ring."""
    worst_miss_db: float
    """The most that the gate's S with two rates differs from the one that is measured."""


def compare_rates(path, plane, seconds, **keys):
    """The configuration as it is, against the same with `slow_decimation = 1`."""
    rows = []
    for rates in ({"slow_decimation": 1}, {}):
        config, machine, design = designed(path, plane, overrides=WRONG_RING, **keys | rates)
        gains, true = design.gains, true_machine(config, plane, machine)
        protection = Protection.of(config.planes[plane], machine, 0)
        options = {"plane": plane, "model": machine, "monitor": config.monitor}
        outcome = simulate(gains, true, config.emulator, protection, seconds, **options)
        assert outcome.trip is None and not outcome.masked
        model, real = (analyse(gains, ring, margins=False).figures for ring in (machine, true))
        assert model.stable and real.stable
        rows.append((outcome.ibm_um, model.peak_db, real.peak_db))
    assert gains.decimation > 1
    misses_db = sensitivity_misses_db(config, plane, machine, gains, model.peak_hz)
    return Comparison(*zip(*rows, strict=True), float(np.abs(misses_db).max()))


def sensitivity_misses_db(config, plane, machine, gains, peak_hz):
    """The emulator's S over the gate's, at `peak_hz` and at 12 tones up to a fifth of the rate.

    Each tone is played along the orbit that the gate says is amplified most, and again along the
    strongest mode. What is measured is the size of the true beam's motion at that tone.
    """
    loop, bpms = Loop.on(gains, true_machine(config, plane, machine)), gains.selection.bpms
    cycles = np.append(np.geomspace(4, _PERIOD / 5, 12), peak_hz / config.sample_rate_hz * _PERIOD)
    angles = 2 * np.pi * np.unique(cycles.round()) / _PERIOD
    S = np.array([loop.response(angle).S for angle in angles])
    waves = np.exp(1j * np.outer(np.arange(3 * _PERIOD), angles))
    onset = np.minimum(np.arange(len(waves)) / (_PERIOD / 4), 1)[:, None]
    window = np.hanning(2 * _PERIOD + 1)[:-1, None] / _PERIOD
    misses = []
    for orbits in (np.linalg.svd(S)[2][:, 0].conj(), np.tile(loop.plant.modes[:, 0], (len(S), 1))):
        orbits_nm = orbits * _TONE_NM * np.sqrt(len(bpms)) / len(angles)
        shaking = np.zeros((len(waves), machine.shape[0]), np.float32)
        shaking[:, bpms] = ((onset * waves) @ orbits_nm).real
        ring, dsp = closed_loop(config, plane, machine, gains, lambda _, d=shaking: d)
        beam_nm = ring.play(len(waves)).beam_nm[_PERIOD:, bpms]
        assert dsp.port(plane).status().trip is None
        seen = np.linalg.norm(2 * (window * waves[_PERIOD:]).conj().T @ beam_nm, axis=1)
        misses.append(seen / np.linalg.norm(np.einsum("kij,kj->ki", S, orbits_nm), axis=1))
    return decibels(np.array(misses))
