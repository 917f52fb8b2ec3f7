"""TUNE's proposals, judged on the emulator's true beam under other random numbers."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.signal
from listening import kicks, played, tuned
from reference_data import reference_config
from rig import fofb
from rings import designed

from fofb_service.analysis import analyse, failures
from fofb_service.config import format_lines
from fofb_service.emulator import disturbance as emulated


def rms(outcome, correctors):
    return np.sqrt(outcome.out_ua[5000:, correctors].var(axis=0).mean())


@pytest.mark.exhaustive
@pytest.mark.parametrize("plane", "xy")
def test_diamond_is_a_third_quieter_and_no_less_robust(plane):
    path, shares = reference_config("diamond-two-array"), []
    for seed in range(2):
        config, machine, paper = designed(path, plane, overrides=[f"emulator.seed={seed}"])
        proposal, gains = tuned(config, machine, paper, plane)
        before, after = (played(config, machine, g, 10, plane) for g in (paper.gains, gains))
        shares.append(after.ibm_um / before.ibm_um)
        assert rms(after, gains.selection.fast) < 1.25 * rms(before, gains.selection.fast)
        density = scipy.signal.welch(after.bpm_nm[50_000:] / 1e3, 1e4, nperseg=10_000, axis=0)[1]
        read_um = np.sqrt(density[1:1001].sum(axis=0)).mean()
        assert proposal.predicted.ibm_um == pytest.approx(read_um, rel=0.15)
        errors = 0.02 * np.random.default_rng(100 + seed).standard_normal(172)
        for plant in (machine, replace(machine, response=machine.response * (1 + errors))):
            old, new = (analyse(g, plant, margins=False).figures for g in (paper.gains, gains))
            assert new.stable and new.peak_db <= old.peak_db
    assert np.mean(shares) < 0.7


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["mains", "a fast pump", "other girders"])
def test_it_helps_on_other_disturbances_and_a_wrong_ring(model_config, monkeypatch, kind):
    keys = ["emulator.seed=5", "emulator.matrix_error=0.01", "emulator.gain_error=0.02"]
    if kind == "mains":
        keys += ["emulator.vibration=0.3", kicks((50, 0.5, 40), (100, 0.2, 90), (150, 0.15, 7))]
    elif kind == "a fast pump":
        keys.append(kicks((287.3, 0.4, 66)))
    else:
        resonances = [(2, 1, 0.5), (37, 8, 0.5), (64, 25, 0.3), (210, 40, 0.1)]
        monkeypatch.setattr(emulated, "RESONANCES", [emulated.Resonance(*r) for r in resonances])
    config, machine, design = designed(model_config, overrides=keys, matrix_error=0.01)
    gains = tuned(config, machine, design)[1]
    before, after = (played(config, machine, g, 8) for g in (design.gains, gains))
    assert after.ibm_um < 0.7 * before.ibm_um


@pytest.mark.long
@pytest.mark.parametrize("keys", [{}, {"fast": "[]"}])
def test_a_proposal_keeps_the_limits_and_the_present_peak(small_config, keys):
    limits = ["limits.delay_margin=14", "limits.robust_peak_db=4", "limits.low_peak_db=0.5"]
    overrides = [*limits, kicks((50, 1, 10))]
    keys = keys | {"gain_error": 0.02, "input_compensator": "weighted"}
    config, machine, design = designed(small_config, overrides=overrides, **keys)
    proposal, gains = tuned(config, machine, design)
    old, new = (analyse(g, machine).figures for g in (design.gains, gains))
    assert failures(new, config.limits) == []
    assert new.peak_db <= old.peak_db and new.robust_peak_db <= old.robust_peak_db
    assert any(abs(line.hz - 50) < 0.3 for line in proposal.tuning.lines)
    before, after = (played(config, machine, g, 3) for g in (design.gains, gains))
    assert after.ibm_um < 0.75 * before.ibm_um

    # Once that runs, with other random numbers, there is nothing more to gain.
    keys |= proposal.tuning.model_dump() | {"lines": f'"{format_lines(proposal.tuning.lines)}"'}
    again = designed(small_config, overrides=[*overrides, "emulator.seed=2"], **keys)
    assert tuned(*again)[0].tuning is None


def test_a_quiet_ring_is_left_alone(small_config):
    proposal, _ = tuned(*designed(small_config, overrides=["emulator.vibration=0"]))
    assert proposal.tuning is None and "nothing is clearly better" in proposal.summary


def test_a_dsp_without_sections_gets_no_lines(small_config):
    ring = designed(small_config, overrides=[kicks((250, 3, 10))])
    proposal, gains = tuned(*ring, lines=False)
    assert proposal.tuning.bandwidth_hz < 150 and not gains.has_long_filters


@pytest.mark.long
def test_fofb_tune(small_config, tmp_path, caplog):
    run, hum = tmp_path / "run.npz", f"--set={kicks((50, 1, 10))}"
    fofb("simulate", small_config, hum, "--plane=y", "--seconds=3", "-o", run)
    (result,) = json.loads(fofb("tune", small_config, run, "--json").stdout).values()
    assert result["changed"] and result["ibm_um"] < 0.7 * result["ibm_now_um"]
    assert result["ibm_now_um"] == pytest.approx(result["ibm_recorded_um"], rel=0.05)
    assert result["sources"][0]["corrector"] == 10

    # The same frames as a post-mortem file has them. What it prints is the plane's table.
    with np.load(run) as arrays:
        samples = np.hstack([arrays["y_outputs"], arrays["y_bpms"]])
    names = [f"y:{kind}:{i + 1}" for kind, n in [("corrector", 12), ("bpm", 8)] for i in range(n)]
    facts = {"format_version": 1, "rate_hz": 10_072.0, "gaps": np.zeros(0, int)}
    np.savez(tmp_path / "trip.npz", samples=samples, channels=names, **facts)
    printed = fofb("tune", small_config, tmp_path / "trip.npz").stdout
    assert "50.4 Hz" in printed  # by the archiver's own rate
    table = tomllib.loads(printed.split("For [planes.y]:")[1])
    assert table == {key: result[key] for key in table} and len(table) == 5
    sets = [
        f"--set=planes.y.{line.strip().replace(' = ', '=', 1)}"
        for line in printed.splitlines()[-5:]
    ]
    assert fofb("analyse", small_config, *sets).returncode == 0

    # And as fa-capture has them: by id, with the correctors from id 100, and x before y.
    ids = [*range(100, 112), *range(1, 9)]
    data = np.stack([np.zeros_like(samples.T), samples.T])
    scipy.io.savemat(tmp_path / "fa.mat", {"data": data, "ids": ids, "f_s": 1e4, "decimation": 1})
    captured = fofb("tune", small_config, tmp_path / "fa.mat", "--plane=y", "--json").stdout
    assert json.loads(captured)["y"]["ibm_um"] == pytest.approx(result["ibm_um"], rel=0.01)

    np.save(tmp_path / "short.npy", samples[:9000, 12:])
    np.save(tmp_path / "narrow.npy", samples[:, :5])
    np.savez(tmp_path / "part.npz", samples=samples[:, 1:], channels=names[1:], **facts)
    np.savez(
        tmp_path / "gaps.npz",
        samples=samples,
        channels=names,
        **facts | {"gaps": np.arange(4000, 30_000, 4000)},
    )
    for arguments, reason in [
        (["short.npy"], "give --plane"),
        (["short.npy", "--plane=y"], "at least 1 s"),
        (["gaps.npz"], "without a gap"),
        (["narrow.npy", "--plane=y"], "has 5 channels"),
        (["part.npz"], "lacks corrector 1"),
        (["run.npz", "--plane=x"], "nothing of plane x"),
        (["run.npz", "--rate=7000"], "neither sample_rate_hz"),
        (["run.npz", "--rate=nan"], "neither sample_rate_hz"),
        (["run.npz", "--rate=0"], "neither sample_rate_hz"),
        (["absent.npy"], "absent.npy"),
    ]:
        refusal = fofb("tune", small_config, tmp_path / arguments[0], *arguments[1:])
        assert refusal.returncode == 2 and reason in refusal.stderr, arguments
    assert "taken as open" in caplog.text
