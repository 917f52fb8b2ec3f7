"""The margins, against the stability count, dense sweeps and the emulator."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from rig import fofb
from rings import designed, random_matrix

from fofb_service.analysis import Figures, Loop, analyse, failures, is_stable
from fofb_service.analysis.trials import gain_errors, matrix_errors
from fofb_service.config.limits import Limits
from fofb_service.design import element_rms


def scaled(machine, factor):
    return replace(machine, response=factor * machine.response)


def delayed(machine, samples):
    dynamics = machine.dynamics
    return machine.with_dynamics(dynamics.with_delay(dynamics.delay_samples + samples))


def random_case(small_config, seed):
    """A design of any shape and tuning, and a plant that differs from its model."""
    rng = np.random.default_rng(seed)
    ny, ns, nf = rng.integers(1, 9), rng.integers(1, 9), rng.integers(0, 5)
    R = random_matrix(rng, ny, ns + nf, 10 ** rng.uniform(0, 2.5), 10)
    np.save(small_config.parent / "y.npy", R)
    bandwidth = rng.uniform(30, 900)
    _, machine, design = designed(
        small_config,
        fast=list(range(ns + 1, ns + nf + 1)),
        delay_samples=rng.integers(0, 12),
        bandwidth_hz=bandwidth,
        slow_bandwidth_hz=bandwidth * rng.uniform(0.02, 1),
        mu=rng.choice([0, 0.01, 1]),
        matrix_error=rng.choice([0, 0.05]),
        input_compensator=rng.choice(["none", "paper", "weighted"]),
        discretisation=rng.choice(["zoh", "exact"]),
    )
    error = rng.choice([0, 0.03, 0.1]) * rng.normal(size=R.shape)
    return design.gains, replace(machine, response=R + error)


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 50), marks=pytest.mark.long)])
def test_the_loop_is_stable_up_to_each_margin_and_not_beyond(small_config, seeds):
    tried = 0
    for seed in seeds:
        gains, plant = random_case(small_config, seed)
        f = analyse(gains, plant).figures
        if not f.stable:
            assert f.gain_margin is f.delay_margin is f.matrix_tolerance is None
            continue
        tried += 1
        for share in (0.5, 0.97):
            assert is_stable(gains, scaled(plant, 1 + share * (f.gain_margin - 1))), seed
        assert not is_stable(gains, scaled(plant, 1.02 * f.gain_margin)), seed
        if f.delay_margin < 100:  # a longer delay makes the count slow
            assert is_stable(gains, delayed(plant, np.floor(0.98 * f.delay_margin))), seed
            assert not is_stable(gains, delayed(plant, np.ceil(1.02 * f.delay_margin))), seed
    assert tried > 0.6 * len(seeds)


def test_a_slip_in_the_bandwidth_shows_in_the_delay_margin(small_config):
    keys = "--set=planes.y.fast=[]", "--set=planes.y.bandwidth_hz=1760"
    result = fofb("analyse", small_config, "--json", *keys)
    y = json.loads(result.stdout)["y"]
    assert result.returncode == 0 and y["peak_db"] < 6 and 1 < y["delay_margin"] < 2
    result = fofb("analyse", small_config, *keys, "--set=limits.delay_margin=3")
    assert result.returncode == 1 and "below limits.delay_margin (3)" in result.stdout


@pytest.mark.long
@pytest.mark.parametrize("keys", [{}, {"fast": "[]", "mu": 0}, {"matrix_error": 0.1}])
def test_the_trials_survive_the_tolerance_and_not_much_more(small_config, keys):
    _, machine, design = designed(small_config, **keys)
    size = analyse(design.gains, machine).figures.matrix_tolerance * element_rms(machine)
    # The trials are made in mode space.
    errors = [Loop.on(design.gains, machine).plant.modes @ e for e in matrix_errors(machine.shape)]

    def lost(factor):
        return sum(
            not all(
                is_stable(design.gains, replace(machine, response=machine.response + signed))
                for signed in (factor * size * error, -factor * size * error)
            )
            for error in errors
        )

    assert lost(0.97) <= 1 and lost(1.25) >= 2


@pytest.mark.parametrize("keys", [{}, {"mu": 0.01}, {"fast": "[]"}, {"input_compensator": "none"}])
def test_the_robust_peak_is_the_worst_of_the_trials(small_config, keys):
    _, machine, design = designed(small_config, gain_error=0.05, **keys)
    loops = [Loop.on(design.gains, scaled(machine, 1 + 0.05 * e)) for e in gain_errors(12)]
    angles = np.geomspace(1e-4, 1, 200)
    dense = max(np.linalg.norm(loop.response(a).S, 2) for loop in loops for a in angles)
    f = analyse(design.gains, machine).figures
    assert f.robust_peak_db == pytest.approx(20 * np.log10(dense), abs=0.05)
    assert f.robust_peak_db > f.peak_db
    assert (
        failures(f, Limits(peak_db=99, low_peak_db=99, robust_peak_db=f.robust_peak_db + 0.1)) == []
    )
    assert "limits.robust_peak_db" in failures(f, Limits(robust_peak_db=f.peak_db))[-1]


def test_an_unstable_trial_leaves_no_robust_peak(small_config):
    _, machine, design = designed(small_config, gain_error=0.5)  # some gain changes sign
    analysis = analyse(design.gains, machine)
    assert analysis.figures.robust_peak_db is None and "gain_error" in analysis.warnings[-1]
    assert "a trial is unstable" in failures(analysis.figures, Limits(robust_peak_db=20))[0]


def test_mu_cures_errors_in_the_correctors_gains(model_config):
    def figures(mu):
        keys = {"input_compensator": "weighted", "gain_error": 0.02, "mu": mu}
        _, machine, design = designed(model_config, **keys)
        return analyse(design.gains, machine).figures

    light, heavy = figures(1), figures(10)
    assert light.robust_peak_db > light.peak_db + 2 and heavy.robust_peak_db < heavy.peak_db + 1
    assert heavy.median_bandwidth_hz < light.median_bandwidth_hz


def test_each_modes_bandwidth_is_that_of_its_scalar_loop(small_config):
    _, machine, design = designed(small_config, fast="[]", mu=30)
    plant, _ = machine.dynamics.plants

    def excess(hz, gamma):
        z = np.exp(2j * np.pi * hz / 1e4)
        T = design.gains.slow.q(z) * plant(z)
        return abs((1 - T) / (1 + (gamma - 1) * T)) - 0.5**0.5

    expected = [scipy.optimize.brentq(excess, 1e-3, 200, (gamma,)) for gamma in design.gamma]
    analysis = analyse(design.gains, machine)
    np.testing.assert_allclose(analysis.mode_bandwidths_hz, expected, rtol=0.01)
    assert analysis.figures.median_bandwidth_hz == pytest.approx(np.median(expected), rel=0.01)


def test_figures_that_were_stored_without_margins_meet_only_the_old_limits():
    stored = Figures(0, 3.0, 300.0, 0.1, 20.0, 0.05, 9.0, 4.0)
    assert failures(stored, Limits(delay_margin=2, robust_peak_db=1), matrix_error=0.01) == []
    tolerant = replace(stored, matrix_tolerance=0.012)
    assert failures(tolerant, Limits(), matrix_error=0.01) == []
    assert "1.2 % in the matrix, below matrix_error (2 %)" in failures(tolerant, Limits(), 0.02)[0]
