"""Designs for a matrix that is not exact, and for dynamics that the DSP's model cannot hold."""

import json
from dataclasses import replace

import numpy as np
import pytest
from reference_data import reference_config
from rig import fofb
from rings import bank_for, designed, random_matrix

from fofb_service.analysis import Loop, analyse, failures, is_stable
from fofb_service.dsp import Bank

SHARED = ["diamond-single-array", "diamond-two-array", "sirius"]


def wrong_ring(machine, error, seed):
    noise = np.random.default_rng(seed).standard_normal(machine.shape)
    noise *= error * np.linalg.norm(machine.response) / np.linalg.norm(noise)
    return replace(machine, response=machine.response + noise)


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
@pytest.mark.parametrize("name", SHARED)
def test_real_rings_survive_one_per_cent(name, plane):
    config, machine, design = designed(reference_config(name), plane, matrix_error=0.01)
    analysis = analyse(design.gains, machine)
    assert failures(analysis.figures, config.limits, 0.01) == analysis.warnings == []
    assert all(is_stable(design.gains, wrong_ring(machine, 0.01, seed)) for seed in range(20))


def test_a_fragile_design_is_warned_of_and_the_remedy_works(model_configs):
    path = model_configs / "single-array.toml"
    _, machine, plain = designed(path, "x")
    (warning,) = analyse(plain.gains, machine).warnings
    assert "set matrix_error = 0.01" in warning
    _, machine, careful = designed(path, "x", matrix_error=0.01)
    ring = wrong_ring(machine, 0.01, 0)
    assert is_stable(careful.gains, ring) and not is_stable(plain.gains, ring)
    assert 0.01 < analyse(careful.gains, machine).figures.matrix_tolerance < 0.02


def test_fofb_analyse_warns_and_still_passes(small_config, tmp_path, caplog):
    np.save(tmp_path / "y.npy", random_matrix(np.random.default_rng(0), 8, 12, condition=2000))
    result = fofb("analyse", small_config, "--json", "--set=planes.y.fast=[]")
    y = json.loads(result.stdout)["y"]
    assert result.returncode == 0 and y["matrix_tolerance"] < 0.01
    assert y["warnings"][0] in caplog.text and "matrix_error" in caplog.text
    assert y["robust_peak_db"] == y["peak_db"] and len(y["mode_bandwidths_hz"]) == 8


@pytest.mark.parametrize("mu", [0, 0.5])
@pytest.mark.parametrize(("slow", "fast"), [(8, 4), (12, 0), (6, 4)])
def test_only_the_weak_modes_lose_static_accuracy(small_config, tmp_path, slow, fast, mu):
    rng = np.random.default_rng(3)
    Rs = random_matrix(rng, 8, slow, condition=1e3)
    np.save(tmp_path / "y.npy", np.hstack([Rs, Rs @ rng.standard_normal((slow, fast))]))
    keys = {"fast": list(range(slow + 1, slow + fast + 1)), "input_compensator": "weighted"}
    _, machine, design = designed(small_config, matrix_error=0.02, mu=mu, leak=0, **keys)
    U, sigma, _ = np.linalg.svd(Rs, full_matrices=False)
    corrected = np.eye(len(sigma)) - U.T @ Loop.on(design.gains, machine).response(0).S.real @ U
    floor = sigma[-1] / corrected[-1, -1]
    np.testing.assert_allclose(corrected, np.diag(np.minimum(sigma / floor, 1)), atol=2e-3)
    assert 3 < floor / (0.02 * np.sqrt(np.mean(machine.response**2))) < 8
    f = analyse(design.gains, machine).figures
    assert f.matrix_tolerance > 0.02 and f.low_peak_db < 0.2


@pytest.mark.parametrize("compensator", ["paper", "weighted"])
@pytest.mark.parametrize("array", [slice(8), slice(8, 12)], ids=["slow", "fast"])
def test_a_direction_that_one_array_all_but_lacks_does_no_harm(
    small_config, tmp_path, array, compensator
):
    keys = {"matrix_error": 0.01, "gain_error": 0.02, "mu": 10, "input_compensator": compensator}
    R, figures = np.load(tmp_path / "y.npy"), []
    U, sigma, Vt = np.linalg.svd(R[:, array], full_matrices=False)
    for weakest in (0.02, 1e-5):  # mm/A. The error in each element is about 0.04.
        R[:, array] = U * np.append(sigma[:-1], weakest) @ Vt
        np.save(tmp_path / "y.npy", R)
        config, machine, design = designed(small_config, **keys)
        figures.append(analyse(design.gains, machine).figures)
        assert failures(figures[-1], config.limits, 0.01) == []
        assert all(is_stable(design.gains, wrong_ring(machine, 0.01, seed)) for seed in range(5))
    weak, singular = figures
    assert singular.matrix_tolerance > 0.98 * weak.matrix_tolerance
    for key in ("robust_peak_db", "slow_gain", "fast_gain"):
        assert getattr(singular, key) < 1.02 * getattr(weak, key), key


def test_a_matrix_with_no_weak_mode_keeps_its_gains(small_config):
    assert (
        designed(small_config, matrix_error=1e-4)[2].gains.id == designed(small_config)[2].gains.id
    )


@pytest.mark.parametrize("discretisation", ["exact", "zoh"])
@pytest.mark.parametrize(
    "keys",
    [
        {"delay_samples": 8.5},
        {"delay_samples": 9.4, "fast": "[]"},
        {"slow_chamber_hz": 100},
        {"fast_chamber_hz": 900},
        {"fast_chamber_hz": 300, "slow_chamber_hz": 2000, "delay_samples": 6.7},
        {"fast_chamber_hz": 200, "fast_corrector_hz": 200, "slow_corrector_hz": 4000},
        {"slow_chamber_hz": 300, "fast": "[]"},
        {"delay_samples": 0.6, "fast_corrector_hz": 9000},
        {"delay_samples": 62, "fast_chamber_hz": 400},
    ],
)
def test_second_lags_and_part_samples_get_a_first_order_model(small_config, keys, discretisation):
    config, machine, design = designed(small_config, discretisation=discretisation, **keys)
    gains = design.gains
    assert Bank.decode(bank_for(config, machine, design).encode(), 8, 12).gains.id == gains.id
    assert len(gains.slow.g.a) == len(gains.fast.g.a) == 2 and len(gains.slow.g.b) == len(
        gains.fast.g.b
    )
    f = analyse(gains, machine).figures
    assert failures(f, config.limits) == [] and f.delay_margin > 4 and f.gain_margin > 1.9


def test_allowing_for_the_chamber_beats_ignoring_it(small_config):
    keys = {"fast_chamber_hz": 300, "slow_chamber_hz": 300}
    _, machine, design = designed(small_config, **keys)
    z = np.exp(2j * np.pi * 10 / 1e4)
    for model, plant in zip(
        (design.gains.slow.g, design.gains.fast.g), machine.dynamics.plants, strict=True
    ):
        assert np.angle(model(z) / z) == pytest.approx(np.angle(plant(z)), rel=1e-3)
    ignoring = analyse(designed(small_config)[2].gains, machine).figures
    assert analyse(design.gains, machine).figures.peak_db < ignoring.peak_db - 1


@pytest.mark.parametrize("error", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("mu", [0, 0.5])
def test_the_fast_array_allows_for_a_large_error_too(small_config, error, mu):
    _, machine, design = designed(small_config, matrix_error=error, mu=mu)
    assert analyse(design.gains, machine).figures.matrix_tolerance > error
