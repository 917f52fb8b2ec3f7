"""What the gate says, against the true beam of a ring that differs from its model."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from rig import fofb
from rings import designed

from fofb_service.analysis import Loop, analyse
from fofb_service.analysis.trials import matrix_errors
from fofb_service.design import element_rms
from fofb_service.dsp import Protection
from fofb_service.emulator import simulate


def fate(config, machine, gains, true, seconds):
    protection = Protection.of(config.planes["y"], machine, 0)
    settings = config.emulator.model_copy(update={"seed": 1})
    outcome = simulate(gains, true, settings, protection, seconds, model=machine)
    return "quiet" if outcome.worst_um < 15 else "diverges" if outcome.worst_um > 60 else "unclear"


@pytest.mark.parametrize(
    ("ring", "keys"),
    [
        ("small_config", {}),
        ("small_config", {"fast": "[]", "bandwidth_hz": 900}),
        ("small_config", {"fast_chamber_hz": 700, "delay_samples": 6.5, "bandwidth_hz": 400}),
        pytest.param("model_config", {}, marks=pytest.mark.long),
    ],
)
def test_quiet_inside_the_gain_and_delay_margins_and_diverging_outside(request, ring, keys):
    config, machine, design = designed(request.getfixturevalue(ring), **keys)
    f, dynamics = analyse(design.gains, machine).figures, machine.dynamics
    for share, expected in [(0.95, "quiet"), (1.05, "diverges")]:
        stronger = replace(machine, response=share * f.gain_margin * machine.response)
        delay = dynamics.delay_samples + share * f.delay_margin
        later = machine.with_dynamics(dynamics.with_delay(delay))
        fates = [fate(config, machine, design.gains, true, 1.5) for true in (stronger, later)]
        assert fates == [expected, expected]


def test_quiet_inside_the_tolerance_and_diverging_outside(small_config):
    config, machine, design = designed(small_config, fast="[]", mu=0)
    size = analyse(design.gains, machine).figures.matrix_tolerance * element_rms(machine)
    loop = Loop.on(design.gains, machine)
    errors = [
        sign * size * loop.plant.modes @ e for e in matrix_errors(machine.shape) for sign in (1, -1)
    ]
    inverse = np.linalg.pinv(machine.response)
    second_worst = sorted(errors, key=lambda e: np.linalg.eigvals(e @ inverse).real.min())[1]
    rings = (replace(machine, response=machine.response + s * second_worst) for s in (0.9, 1.1))
    assert [fate(config, machine, design.gains, ring, 2) for ring in rings] == ["quiet", "diverges"]


def simulated(path, plane, seconds, *keys, output=()):
    sets = [f"--set={key}" for key in ("emulator.seed=3", *keys)]
    result = fofb(
        "simulate", path, "--json", "--plane", plane, "--seconds", seconds, *sets, *output
    )
    return json.loads(result.stdout)[plane]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "plane"),
    [
        *product(["diamond-single-array", "diamond-two-array", "sirius"], "xy"),
        ("model-two-array", "x"),
    ],
)
def test_allowing_for_one_per_cent_costs_next_to_nothing(config_of, tmp_path, name, plane):
    path = config_of(name)
    wrong = "emulator.matrix_error=0.01", f"planes.{plane}.matrix_error=0.01"
    exact, result = simulated(path, plane, 5), simulated(path, plane, 5, *wrong)
    assert result["state"] == "Closed"
    assert result["ibm_um"] == pytest.approx(exact["ibm_um"], rel=0.05)

    still = "emulator.offset_um=50", "emulator.vibration=0"
    simulated(path, plane, 3, *wrong, *still, output=("-o", tmp_path / "run.npz"))
    beam = np.load(tmp_path / "run.npz")[f"{plane}_beam"]
    beam = beam[:, designed(path, plane)[2].gains.selection.bpms]
    assert np.linalg.norm(beam[0]) > 30 * np.linalg.norm(beam[-2000:].mean(axis=0))


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["diamond-single-array", pytest.param("model-single-array", marks=pytest.mark.exhaustive)],
)
def test_without_the_key_that_ring_trips_as_the_gate_warns(config_of, name):
    path = config_of(name)
    assert simulated(path, "x", 30, "emulator.matrix_error=0.01")["state"] == "Tripped"
    x = json.loads(fofb("analyse", path, "--json").stdout)["x"]
    assert x["failures"] == [] and "set matrix_error" in x["warnings"][0]
