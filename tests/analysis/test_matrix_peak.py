"""The peak of S with the matrix wrong, against plain NumPy on the emulator's true rings."""

import json
import sqlite3
from contextlib import closing
from dataclasses import asdict, replace

import numpy as np
import pytest
from rig import fofb
from rings import designed

from fofb_service.analysis import analyse, describe, failures
from fofb_service.analysis.trials import matrix_errors
from fofb_service.design import element_rms
from fofb_service.emulator import true_machine
from fofb_service.store import Settings, Store
from fofb_service.supervisor.gains.compute import compute


def true_peak_db(gains, table, R, hz):
    """The highest norm of S = (I - Pm Q) (I + (P - Pm) Q)⁻¹ at these frequencies, at 10 kHz."""
    K, P, counts = gains.K.astype(float), gains.P.astype(float), gains.selection.counts
    corners = [table.slow_corrector_hz, table.fast_corrector_hz or 1]
    poles, heights = np.exp(-2e-4 * np.pi * np.repeat(corners, counts)), []
    for z in np.exp(2e-4j * np.pi * hz):
        Q = np.repeat([array.whole_q(z) for array in gains.arrays], counts)[:, None] * K
        rest = np.eye(len(R)) - P * np.repeat([a.g(z) / z for a in gains.arrays], counts) @ Q
        plant = R * (1 - poles) / (z - poles) * z**-table.delay_samples
        S = rest @ np.linalg.inv(rest + plant @ Q)
        heights.append(np.linalg.eigvalsh(S @ S.conj().T)[-1])
    return 10 * np.log10(max(heights))


@pytest.mark.parametrize("keys", [{"mu": 0.01}, {"fast": "[]", "mu": 3}, {"lines": "[50]"}])
def test_it_is_the_worst_of_the_trials(small_config, keys):
    config, machine, design = designed(small_config, matrix_error=0.1, **keys)
    gains, table = design.gains, config.planes["y"]
    R, modes = machine.block(gains.selection), machine.modes(gains.selection)
    hz = np.concatenate([[0], np.geomspace(0.01, 600, 60), np.linspace(45, 55, 21)])
    errors = (0.1 * element_rms(machine) * modes @ each for each in matrix_errors(R.shape))
    dense = max(true_peak_db(gains, table, R + error, hz) for error in errors)
    f = analyse(gains, machine).figures
    assert f.matrix_peak_db == pytest.approx(dense, abs=0.1)
    assert f.matrix_peak_db > f.peak_db + 0.1 and f.robust_peak_db == f.peak_db


@pytest.mark.long
@pytest.mark.parametrize("name", ["diamond-single-array", "diamond-two-array", "model-two-array"])
def test_it_covers_19_of_20_of_diamonds_rings(config_of, name):
    config, machine, design = designed(config_of(name), "x", matrix_error=0.01)
    hz, peaks = np.array([0, 0.1, 0.3, 0.7, 1.5, 3, 6, 12, 25, 300]), []
    for seed in range(20):
        settings = config.emulator.model_copy(update={"seed": seed, "matrix_error": 0.01})
        true = true_machine(config.model_copy(update={"emulator": settings}), "x", machine)
        R = true.block(design.gains.selection)
        peaks.append(true_peak_db(design.gains, config.planes["x"], R, hz))
    f = analyse(design.gains, machine).figures
    assert sum(f.matrix_peak_db > peak - 1 for peak in peaks) >= 19
    assert f.peak_db + 1 < max(peaks) and f.matrix_peak_db < max(peaks) + 2


@pytest.mark.parametrize(
    ("arrays", "cure", "no_cure"),
    [("single-array", {"leak": 0.01}, {"mu": 10}), ("two-array", {"mu": 10}, {"leak": 0.01})],
)
def test_what_lowers_it_and_that_the_gate_passes_either_way(model_configs, arrays, cure, no_cure):
    def peak_db(**keys):
        path = model_configs / f"{arrays}.toml"
        config, machine, design = designed(path, "x", matrix_error=0.01, **keys)
        f = analyse(design.gains, machine).figures
        assert failures(f, config.limits.model_copy(update={"robust_peak_db": 4}), 0.01) == []
        return f.matrix_peak_db

    plain = peak_db()
    assert plain > 6 and peak_db(**no_cure) > plain - 0.5 and peak_db(**cure) < plain - 1


def test_there_is_none_for_an_error_that_is_not_tolerated(small_config):
    _, machine, design = designed(small_config)
    f = analyse(design.gains, machine).figures
    assert f.matrix_peak_db == f.peak_db and "not tried" in describe(f, machine)["matrix peak"]
    doubtful = replace(machine, matrix_error=1.1 * f.matrix_tolerance)
    f = analyse(design.gains, doubtful).figures
    assert f.matrix_peak_db is None and "unstable" in describe(f, doubtful)["matrix peak"]


def test_fofb_analyse_states_it(small_config):
    arguments = "analyse", small_config, "--set=planes.y.matrix_error=0.1"
    peak_db = json.loads(fofb(*arguments, "--json").stdout)["y"]["matrix_peak_db"]
    assert f"matrix peak {peak_db:.2f} dB with an error of 10 %" in fofb(*arguments).stdout


def test_it_is_stored_where_an_earlier_release_does_not_look(small_config, tmp_path):
    config, machine, _ = designed(small_config, matrix_error=0.1)
    gated = compute(config, "y", Settings.configured(config.planes["y"], machine)).gated
    store = Store(tmp_path)
    store.intend_load("y", gated, "a test", "LOAD")
    assert store.gated_gains("y", gated.gains.id).figures == gated.figures
    assert store.facts("y", gated.gains.id)["figures"] == asdict(gated.figures)
    with closing(sqlite3.connect(store.path)) as db:
        (facts,) = db.execute("SELECT facts FROM gain_sets").fetchone()
    assert gated.figures.matrix_peak_db and "matrix_peak_db" not in json.loads(facts)["figures"]
