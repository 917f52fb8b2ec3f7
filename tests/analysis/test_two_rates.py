"""The gate with unequal delays and two rates, against the loop written out sample by sample."""

import json
from dataclasses import replace

import numpy as np
import pytest
from lifted_loop import LiftedLoop
from reference_data import reference_config
from rig import fofb
from rings import designed, loop_with, random_matrix

from fofb_service.analysis import Loop, analyse, failures, is_stable
from fofb_service.analysis.first_tuning import first_tuning
from fofb_service.analysis.gate import analyse_loop
from fofb_service.analysis.stability import count_unstable_poles
from fofb_service.emulator import true_machine

UNEQUAL = {"delay_samples": "{slow=30.5,fast=4}", "slow_bandwidth_hz": 10}
ALIASED = 68
"""The one seed of 200 whose count the gate gets wrong, because it leaves out the aliases."""
LOWER_IT = "it does better at one rate: lower slow_decimation"


def tiny(small_config, bpms, slow, fast=0, condition=10.0, seed=0, **keys):
    """A design for a ring so small that its lifted system has only some hundreds of states."""
    R = random_matrix(np.random.default_rng(seed), bpms, slow + fast, condition, 10)
    np.save(small_config.parent / "y.npy", R)
    config, machine, design = designed(
        small_config, fast=list(range(slow + 1, slow + fast + 1)), **keys
    )
    return config, machine, design.gains


def lifted(gains, machine):
    return LiftedLoop(gains, machine.block(gains.selection), machine.dynamics.plants)


def unstable_poles(gains, machine):
    return int((np.abs(lifted(gains, machine).poles()) > 1).sum())


@pytest.mark.parametrize(
    "keys",
    [
        UNEQUAL,
        {"delay_samples": "{slow=2,fast=12}"},
        UNEQUAL | {"slow_decimation": 8, "lines": "[50]", "fast_highpass_hz": 2},
        {"slow_decimation": 5, "discretisation": "zoh", "slow_chamber_hz": 400},
        {"slow_decimation": 16, "fast": "[]", "lines": "[100]"},
    ],
)
def test_s_is_what_the_loop_leaves_of_a_tone(small_config, keys):
    config, machine, design = designed(
        small_config, overrides=["emulator.gain_error=0.05"], matrix_error=0.1, mu=0.01, **keys
    )
    gains, true = design.gains, true_machine(config, "y", machine)
    assert np.linalg.norm(np.eye(8) - gains.P[:, :8] @ gains.K[:8], 2) > 0.1  # so L matters
    angles, samples = 2 * np.pi * np.array([3, 13, 37, 101, 317]) / 1600, np.arange(4800)
    pattern, waves = np.cos(np.arange(8.0)), np.exp(1j * np.outer(samples, angles))
    readings = lifted(gains, true).run(pattern[:, None] * waves[:, None])
    seen = np.einsum(
        "t,tbk,tk->kb", np.hanning(1601)[1:] / 800, readings[3200:], waves[3200:].conj()
    )
    expected = [Loop.on(gains, true).response(angle).S @ pattern for angle in angles]
    np.testing.assert_allclose(seen, expected, atol=2e-3)


def random_loop(small_config, seed):
    """A design of any shape and timing, and a matrix that may be far from its model."""
    rng = np.random.default_rng(seed)
    shape, bandwidth_hz = rng.integers([1, 1, 0], [4, 4, 3]).tolist(), rng.uniform(50, 500)
    keys = {
        "slow_decimation": rng.choice([1, 2, 3, 8, 16]),
        "delay_samples": f"{{slow={rng.choice([2, 9, 20.5])},fast={rng.choice([3, 9])}}}",
        "bandwidth_hz": bandwidth_hz,
        "slow_bandwidth_hz": bandwidth_hz * rng.uniform(0.02, 0.4),
        "matrix_error": rng.choice([0, 0.05]),
        "lines": rng.choice(["[]", "[50]", "[100,300]"]),
        "input_compensator": rng.choice(["paper", "weighted"]),
        "discretisation": rng.choice(["exact", "zoh"]),
    }
    _, machine, gains = tiny(small_config, *shape, 10 ** rng.uniform(0, 2), seed, **keys)
    if gains.leak_share and rng.random() < 0.5:
        gains = replace(gains, leak_share=1.0, leak_smoothing=1.0)
    R = machine.block(gains.selection) * rng.choice([1, 1, 2, 4])
    return gains, R + rng.choice([0, 0.02, 0.3]) * rng.normal(size=R.shape), machine.dynamics.plants


@pytest.mark.parametrize(
    "seeds",
    [
        range(10),
        pytest.param(sorted(set(range(10, 200)) - {ALIASED}), marks=pytest.mark.exhaustive),
    ],
)
def test_the_sweep_counts_the_lifted_systems_unstable_poles(small_config, seeds):
    counts = []
    for seed in seeds:
        gains, R, plants = random_loop(small_config, seed)
        counts.append(int((np.abs(LiftedLoop(gains, R, plants).poles()) > 1).sum()))
        assert count_unstable_poles(loop_with(gains, R, plants), lambda *_: None) == counts[-1], (
            seed
        )
    assert 0 < np.count_nonzero(counts) < len(counts)


def test_a_loop_that_only_its_aliases_make_unstable_is_refused_for_its_peak(small_config):
    """Its slow bandwidth is over a fifth of the block rate, with a line near half that rate."""
    gains, R, plants = random_loop(small_config, ALIASED)
    assert np.abs(LiftedLoop(gains, R, plants).poles()).max() > 1
    figures = analyse_loop(loop_with(gains, R, plants), 1e4, margins=False).figures
    assert figures.peak_or_inf_db > 15


@pytest.mark.parametrize(
    ("shape", "keys", "careless"),
    [
        ((2, 3), {"slow_decimation": 32}, {"leak_share": 1.0}),
        (
            (3, 3),
            {"slow_decimation": 16, "lines": "[100]", "matrix_error": 0.05, "condition": 100},
            {"leak_share": 0.3, "leak_smoothing": 1.0},
        ),
    ],
    ids=["currents that move no BPM", "a late line"],
)
def test_a_careless_leak_is_unstable_and_the_designed_one_is_not(
    small_config, shape, keys, careless
):
    config, machine, gains = tiny(small_config, *shape, **keys)
    assert unstable_poles(gains, machine) == 0 and is_stable(gains, machine)
    gains = replace(gains, **careless)
    figures = analyse(gains, machine).figures
    assert figures.unstable_poles == unstable_poles(gains, machine) > 0
    assert LOWER_IT in failures(figures, config.limits)


def test_a_refusal_blames_two_rates_only_if_one_rate_does_better(small_config):
    def reasons(gain=1, **keys):
        config, machine, design = designed(small_config, input_compensator="weighted", **keys)
        ring = replace(machine, response=gain * machine.response)
        return failures(analyse(design.gains, ring).figures, config.limits)

    assert reasons(slow_bandwidth_hz=40) == [] == reasons(slow_bandwidth_hz=40, slow_decimation=4)
    assert reasons(slow_bandwidth_hz=40, slow_decimation=128)[-1] == LOWER_IT
    for too_strong in (reasons(gain, slow_decimation=2) for gain in (2.5, 6)):
        assert too_strong and LOWER_IT not in too_strong


@pytest.mark.parametrize("shape", [(2, 2, 1), (2, 3, 0)])
def test_the_margins_are_where_the_lifted_system_goes_unstable(small_config, shape):
    _, machine, gains = tiny(small_config, *shape, slow_decimation=6, matrix_error=0.05, **UNEQUAL)
    f, dynamics = analyse(gains, machine).figures, machine.dynamics
    for share in (0.97, 1.03):
        stronger = replace(machine, response=share * f.gain_margin * machine.response)
        arrays = {
            i: replace(array, delay_samples=array.delay_samples + share * f.delay_margin)
            for i, array in enumerate(dynamics.arrays)
        }
        later = machine.with_dynamics(dynamics.with_arrays(arrays))
        assert [unstable_poles(gains, ring) > 0 for ring in (stronger, later)] == [share > 1] * 2


@pytest.mark.long
def test_the_sweep_resolves_a_delay_of_hundreds_of_samples(small_config):
    keys = {"delay_samples": "{slow=300,fast=3}", "slow_bandwidth_hz": 30, "slow_decimation": 4}
    _, machine, gains = tiny(small_config, 2, 2, 1, **keys)
    strong = replace(machine, response=12 * machine.response)
    found = analyse(gains, strong, margins=False).figures.unstable_poles
    assert found == unstable_poles(gains, strong) > 4


def test_measured_devices_are_judged_with_two_rates(small_config):
    """The same lags are given as each array's own, and as deviations from quite other ones."""
    _, machine, design = designed(small_config, slow_decimation=8, **UNEQUAL)
    plain = Loop.on(design.gains, machine)
    other = replace(plain.plant, lags=designed(small_config)[1].dynamics.plants)
    measured = other.filtered(lambda angle: plain.plant.fields(angle) / other.fields(angle))
    loop = Loop(measured, plain.controller)
    for angle in (0.01, 0.3):
        np.testing.assert_allclose(loop.response(angle).S, plain.response(angle).S, atol=1e-8)
        size = np.abs(plain.slope(angle)).max()
        np.testing.assert_allclose(loop.slope(angle), plain.slope(angle), atol=1e-3 * size)
    assert loop.order >= 30 and count_unstable_poles(loop, lambda *_: None) == 0


def test_the_slew_figure_is_the_least_tone_that_takes_a_supply_to_its_rate(small_config):
    keys = {"slow_decimation": 8, "slew_amps_per_s": "{slow=2,fast=300}"}
    _, machine, design = designed(small_config, **keys)
    loop, angles = Loop.on(design.gains, machine), np.geomspace(1e-3, np.pi, 300)
    found = analyse(design.gains, machine).figures.slew_um
    for name, amps_per_s in [("slow", 2), ("fast", 300)]:
        rows = [np.linalg.norm(loop.response(angle).block(name), axis=1).max() for angle in angles]
        per_mm = np.abs(np.expm1(1j * angles)) * 1e4 * rows * np.sqrt(8)
        assert found[name] == pytest.approx(1e3 * amps_per_s / per_mm.max(), rel=0.1)


@pytest.mark.long
def test_a_first_tuning_passes_with_two_rates(small_config):
    config, machine, _ = designed(small_config, slow_decimation=16, **UNEQUAL)
    assert first_tuning(machine, config.planes["y"], config.limits).failures == []


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["diamond2", "sirius-48khz"])
def test_the_rings_that_need_two_rates_pass_as_they_are(name):
    planes = json.loads(fofb("analyse", reference_config(name), "--json").stdout)
    assert all(plane["failures"] == [] and plane["peak_db"] < 3.6 for plane in planes.values())


@pytest.mark.exhaustive
@pytest.mark.parametrize("bpms", ["1-173", "1-20,22-60,62-100,102-140,142-173"])
@pytest.mark.parametrize("lines", ["[]", "[50,100,300]"])
def test_diamonds_single_array_passes_in_blocks_of_up_to_16(lines, bpms):
    keys = {"matrix_error": 0.01, "lines": lines, "bpms": f'"{bpms}"'}
    path, peaks_db = reference_config("diamond-single-array"), []
    for samples in (1, 2, 4, 8, 16):
        config, machine, design = designed(path, "x", slow_decimation=samples, **keys)
        figures = analyse(design.gains, machine).figures
        assert failures(figures, config.limits, machine.matrix_error) == []
        peaks_db.append(figures.peak_db)
    assert np.ptp(peaks_db) < 0.1
