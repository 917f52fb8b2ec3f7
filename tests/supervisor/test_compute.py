"""COMPUTE and the recheck of a stored set apply the gate's margins."""

import shutil
from dataclasses import replace

import numpy as np
from rings import ROOT

from fofb_service.analysis import analyse
from fofb_service.config import load_config
from fofb_service.machine import load_machine, load_machines
from fofb_service.store import Settings
from fofb_service.supervisor.gains.compute import compute, needs_new_figures, recheck


def computed(path, *overrides):
    config = load_config(path, overrides)
    machine = load_machine("y", config.planes["y"], config.sample_rate_hz)
    return config, compute(config, "y", Settings.configured(config.planes["y"], machine))


def stored(config, gated):
    return config, "y", gated, load_machines(config)["y"]


def test_a_fragile_design_is_warned_of_and_fails_a_stated_error(model_configs):
    path = model_configs / "single-array.toml"
    config, candidate = computed(path)
    assert not candidate.failures and "matrix_error" in "".join(candidate.warnings)
    assert not recheck(*stored(config, candidate.gated))
    stricter = load_config(path, ["planes.y.matrix_error=0.01"])
    assert not needs_new_figures(*stored(stricter, candidate.gated))
    assert "below matrix_error" in "".join(recheck(*stored(stricter, candidate.gated)))


def test_the_gate_judges_on_an_adopted_measurement(small_config, tmp_path):
    (tmp_path / "state" / "measurements").mkdir(parents=True)
    specimen = ROOT / "tests" / "measure" / "v2" / "response.npz"
    shutil.copy(specimen, tmp_path / "state" / "measurements" / "unlike.npz")
    config, first = computed(small_config, f"state_dir={tmp_path / 'state'}")
    settings = replace(first.gated.settings, measurement="unlike.npz")

    def warnings(last, bandwidth_hz):
        new = compute(config, "y", settings.with_value("bandwidth_hz", bandwidth_hz), last)
        return new.gated, "".join(new.warnings)

    gentle, words = warnings(first.gated, 80.0)
    alike = analyse(gentle.gains, replace(gentle.machine, devices=None), margins=False)
    assert gentle.figures.peak_db > alike.figures.peak_db + 0.3 and "worse" not in words
    assert "worse than the running gains" in warnings(first.gated, 400.0)[1]
    assert f"against {gentle.figures.peak_db:.2f} dB" in warnings(gentle, 150.0)[1]


def test_a_stored_set_must_keep_off_an_energy_oscillation_that_is_stated_later(small_config):
    np.save(small_config.parent / "d.npy", np.load(small_config.parent / "y.npy")[:, 9])
    keys = [f'planes.y.dispersion={{file="{small_config.parent}/d.npy", units="um/Hz"}}']
    gated = computed(small_config, *keys)[1].gated
    config, careful = computed(small_config, *keys, "planes.y.synchrotron_hz=2000")
    assert "energy oscillation" in "".join(recheck(*stored(config, gated)))
    assert not careful.failures and not needs_new_figures(*stored(config, careful.gated))


def test_a_stored_set_is_analysed_again_for_a_figure_that_it_lacks(small_config):
    config, candidate = computed(small_config)
    gated = candidate.gated
    old = replace(gated, figures=analyse(gated.gains, gated.machine, margins=False).figures)
    assert not needs_new_figures(*stored(config, old))
    demanding = load_config(small_config, ["limits.delay_margin=60"])
    assert "delay margin" in "".join(recheck(*stored(demanding, old)))

    limit = f"limits.robust_peak_db={gated.figures.peak_db + 0.1}"
    assert not recheck(*stored(load_config(small_config, [limit]), gated))
    doubtful = load_config(small_config, [limit, "planes.y.gain_error=0.2"])
    assert "robust_peak_db" in "".join(recheck(*stored(doubtful, gated)))


def test_a_matrix_of_other_devices_is_doubted(model_config):
    config, candidate = computed(model_config)
    gated, names = candidate.gated, candidate.gated.machine.bpm_names.copy()
    names[4] = "other"
    machine = replace(gated.machine, bpm_names=names, response=1.001 * gated.machine.response)
    (doubt,) = compute(config, "y", gated.settings, replace(gated, machine=machine)).reload_blockers
    assert "are not the running matrix's: it lacks other, and has BPMy(1,5)" in doubt


def test_an_adopted_machine_keeps_its_own_dynamics_and_errors(small_config):
    config, configured = computed(small_config, "planes.y.gain_error=0.05")
    (config.state_dir / "measurements").mkdir(parents=True)
    shutil.copy(ROOT / "tests/measure/v1/response.npz", config.state_dir / "measurements")
    settings = configured.gated.settings.with_value("measurement", "response.npz")
    candidate = compute(config, "y", settings)
    machine, parameters = candidate.gated.machine, candidate.gated.parameters
    assert not candidate.failures and 9 not in candidate.gated.gains.selection.correctors
    assert parameters["delay_samples"] == machine.dynamics.delay_samples > 10
    assert 0 < machine.gain_error < 0.01 and not needs_new_figures(*stored(config, candidate.gated))
    news = "it is designed for the measurement response.npz"
    lasting = "the measurement did not excite corrector 12: measure again"
    assert {news, lasting} <= set(candidate.warnings)
    again = compute(config, "y", settings, candidate.gated).warnings
    assert lasting in again and news not in again
    assert settings.with_value("matrix", "").measurement == "response.npz"
    assert not settings.with_value("matrix", "other.npy").measurement
