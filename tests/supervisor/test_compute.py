"""COMPUTE and the recheck of a stored set apply the gate's margins."""

from dataclasses import replace

from fofb_service.analysis import analyse
from fofb_service.config import load_config
from fofb_service.machine import load_machine
from fofb_service.store import Settings
from fofb_service.supervisor.compute import compute, needs_new_figures, recheck


def computed(path, *overrides):
    config = load_config(path, overrides)
    machine = load_machine("y", config.planes["y"], config.sample_rate_hz)
    return config, compute(config, "y", Settings.configured(config.planes["y"], machine))


def test_a_fragile_design_is_warned_of_and_fails_a_stated_error(model_configs):
    path = model_configs / "single-array.toml"
    config, candidate = computed(path)
    assert not candidate.failures and "matrix_error" in "".join(candidate.warnings)
    assert not recheck(config, "y", candidate.gated)
    stricter = load_config(path, ["planes.y.matrix_error=0.01"])
    assert not needs_new_figures(stricter, "y", candidate.gated)
    assert "below matrix_error" in "".join(recheck(stricter, "y", candidate.gated))


def test_a_stored_set_is_analysed_again_for_a_figure_that_it_lacks(small_config):
    config, candidate = computed(small_config)
    gated = candidate.gated
    old = replace(gated, figures=analyse(gated.gains, gated.machine, margins=False).figures)
    assert not needs_new_figures(config, "y", old)
    demanding = load_config(small_config, ["limits.delay_margin=60"])
    assert "delay margin" in "".join(recheck(demanding, "y", old))

    limit = f"limits.robust_peak_db={gated.figures.peak_db + 0.1}"
    assert not recheck(load_config(small_config, [limit]), "y", gated)
    doubtful = load_config(small_config, [limit, "planes.y.gain_error=0.2"])
    assert "robust_peak_db" in "".join(recheck(doubtful, "y", gated))
