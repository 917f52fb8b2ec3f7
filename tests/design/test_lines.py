"""Rejected lines, and a fast array with no response at DC."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from listening import kicks, played, tone_um
from rig import fofb
from rings import designed, loop_with

from fofb_service.analysis import Loop, analyse, failures, is_stable
from fofb_service.analysis.stability import count_unstable_poles
from fofb_service.config import Tuning, format_lines
from fofb_service.design import read_gain_file

STILL = ["emulator.seed=1", "emulator.vibration=0", "emulator.bpm_noise_um=0"]


@pytest.mark.parametrize("discretisation", ["exact", "zoh"])
@pytest.mark.parametrize("keys", [{"fast": "[]"}, {}, {"fast_highpass_hz": 5}])
def test_each_line_loses_its_depth_and_dc_is_untouched(small_config, keys, discretisation):
    keys = keys | {"discretisation": discretisation, "input_compensator": "weighted", "leak": 0}

    def left(gains, hz):
        z = np.exp(2j * np.pi * hz / 1e4)
        return 1 - sum(array.whole_q(z) * array.g(z) for array in gains.arrays) / z

    plain = designed(small_config, **keys)[2].gains
    gains = designed(small_config, lines='"50, 53, 20/8/0.75, 700/5"', **keys)[2].gains
    shares = [left(gains, hz) / left(plain, hz) for hz in (20, 50, 53, 700)]
    np.testing.assert_allclose(shares, [0.25, 0, 0, 0], atol=1e-9)
    assert abs(left(gains, 0)) < 1e-9 and abs(gains.fast.whole_q(1)) < 1e-9
    assert len(gains.slow.sections if "fast" in keys else gains.fast.sections) == 4


def test_the_width_is_that_of_the_notch(small_config):
    loops = [
        Loop.on(design.gains, machine)
        for _, machine, design in (
            designed(small_config, fast="[]", mu=0, lines=lines) for lines in ("[]", '"100/0.5"')
        )
    ]
    for hz in (99.75, 100.25):
        plain, notched = (abs(loop.response(2e-4 * np.pi * hz).S[0, 0]) for loop in loops)
        assert notched / plain == pytest.approx(0.5**0.5, abs=0.01)


def unstable_by_eigenvalues(gains, R, lags):
    """Each path of F - I as a state-space system, closed on itself."""
    K, P = np.vsplit(gains.K.astype(float), [len(gains.slow.K)]), gains.P.astype(float)
    arrays = zip(
        [a.whole_q for a in gains.arrays],
        K,
        np.hsplit(R, [len(K[0])]),
        np.hsplit(P, [len(K[0])]),
        strict=True,
    )
    blocks = []
    for (q, k, true, model), lag, g in zip(arrays, lags, (gains.slow.g, gains.fast.g), strict=True):
        for part in q.parts:
            for b, a, matrix in [(lag.b, lag.a, true @ k), (np.append(0, g.b), g.a, -model @ k)]:
                b, a = np.convolve(part.b, b), np.convolve(part.a, a)
                b, a = (np.pad(side, (0, max(len(a), len(b)) - len(side))) for side in (b, a))
                A, eye = scipy.linalg.companion(a), np.eye(len(R))
                blocks.append(
                    (np.kron(A, eye), np.eye(len(A) * len(R), len(R)), np.kron(b[1:], matrix))
                )
    A, B, C = zip(*blocks, strict=True)
    poles = np.linalg.eigvals(scipy.linalg.block_diag(*A) - np.vstack(B) @ np.hstack(C))
    return int((np.abs(poles) > 1).sum())


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 60), marks=pytest.mark.long)])
def test_the_gate_sees_narrow_resonances(small_config, seeds):
    counts = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        np.save(small_config.parent / "y.npy", rng.normal(size=(2, 3)) * [[3], [0.3]])
        lines = [
            f"{rng.uniform(*band):.1f}/{rng.choice([0.05, 2])}" for band in [(20, 200), (300, 2000)]
        ]
        keys = {
            "fast": rng.choice(["[]", "[3]"]),
            "delay_samples": 2,
            "lines": f'"{",".join(lines)}"',
        }
        _, machine, design = designed(small_config, leak=1e-4, **keys)
        # A wrong delay turns the phase at a line, which only that line's poles notice.
        lags = machine.dynamics.with_delay(rng.choice([2, 3, 6])).plants
        R = machine.block(design.gains.selection)
        counts.append(count_unstable_poles(loop_with(design.gains, R, lags), lambda *_: None))
        assert counts[-1] == unstable_by_eigenvalues(design.gains, R, lags), seed
    assert 0 < counts.count(0) < len(counts)


@pytest.mark.parametrize("keys", [{}, {"fast": "[]"}, {"input_compensator": "weighted", "mu": 30}])
def test_the_figures_hold_beside_the_lines(small_config, keys):
    _, machine, design = designed(small_config, lines="[50, 250]", **keys)
    f, loop = analyse(design.gains, machine).figures, Loop.on(design.gains, machine)
    offsets = np.outer([-1, 1], np.geomspace(1e-3, 10, 60)).ravel()
    hz = np.concatenate([np.geomspace(1, 2000, 300), 50 + offsets, 250 + offsets])
    dense = max(np.linalg.norm(loop.response(2e-4 * np.pi * each).S, 2) for each in hz)
    assert f.peak_db == pytest.approx(20 * np.log10(dense), abs=0.02)
    for share in (0.95, 1.05):
        later = machine.dynamics.with_delay(9 + share * f.delay_margin)
        stronger = replace(machine, response=share * f.gain_margin * machine.response)
        plants = machine.with_dynamics(later), stronger
        assert [is_stable(design.gains, plant) for plant in plants] == [share < 1] * 2


@pytest.mark.parametrize(
    ("ring", "plane"),
    [
        ("model", "y"),
        *(pytest.param("diamond", plane, marks=pytest.mark.long) for plane in "xy"),
    ],
)
def test_the_mains_falls_twenty_decibels_further(config_of, ring, plane):
    path = config_of(f"{ring}-two-array")
    (_, machine, plain), (_, _, design) = (
        designed(path, plane, lines=lines) for lines in ("[]", "[50, 100]")
    )
    before, after = (analyse(d.gains, machine, margins=False).figures for d in (plain, design))
    assert after.stable and after.peak_db < before.peak_db + 0.5
    for mains_hz, least_db in [(50, 20), (50.1, 10), (49.9, 10)][: 3 if ring == "diamond" else 1]:
        hum = kicks((mains_hz, 1, 41), (2 * mains_hz, 1, 120), plane=plane)
        config = designed(path, plane, overrides=[*STILL, hum])[0]
        runs = [played(config, machine, d.gains, 2.5, plane) for d in (plain, design)]
        for hz in (mains_hz, 2 * mains_hz):
            assert 20 * np.log10(tone_um(runs[0], hz) / tone_um(runs[1], hz)) > least_db


def test_a_line_beyond_the_limits_is_named(small_config):
    result = fofb("analyse", small_config, '--set=planes.y.lines="50, 100/100"')
    assert result.returncode == 1 and "the one at 100 Hz costs most" in result.stdout


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("[10, 20, 30, 40, 50, 60, 70]", "at most 6"),
        ("[50, 50.5]", "50 and 50.5 Hz overlap"),
        ("[4999]", "below half the sample rate"),
        ("[0]", "lines.hz"),
        ("[nan]", "finite"),
        ("[true]", "lines.hz"),
        ('"mains"', "'mains' is neither"),
        ('"50/1/1/1"', "is neither"),
        ('"5/9"', "wider than its frequency"),
        ("[{hz = 50, depth = 2}]", "lines.depth"),
        ("[{hz = 50, width = 2}]", "unknown key"),
    ],
)
def test_bad_lines_are_refused(small_config, lines, reason):
    result = fofb("analyse", small_config, f"--set=planes.y.lines={lines}")
    assert result.returncode == 2 and reason in result.stderr


@pytest.mark.parametrize("text", ["", "50", "20.125/8/0.7, 50//0.5, 100/4", "49.987654321"])
def test_lines_read_back_as_they_were_typed(text):
    tuning = Tuning(bandwidth_hz=100, lines=text)
    assert format_lines(tuning.lines) == text
    assert Tuning.model_validate_json(tuning.model_dump_json()) == tuning


def test_the_gain_file_is_of_version_2_only_where_it_must_be(small_config, tmp_path):
    ids = []
    for keys, version in [("mu=0.5", 1), ("lines=[50, 100]", 2), ("fast_highpass_hz=3", 2)]:
        arguments = small_config, "-o", tmp_path / "g.npz", "--json", f"--set=planes.y.{keys}"
        ids.append(json.loads(fofb("design", *arguments).stdout)["y"]["id"])
        with np.load(tmp_path / "g.npz") as arrays, (tmp_path / "g.npz").open("rb") as file:
            assert arrays["format_version"] == version
            assert ("lines" in str(arrays["y_tuning"])) == (version == 2)
            assert read_gain_file(file)["y"].id == ids[-1]
    assert len(set(ids)) == 3


def test_a_gain_file_of_version_2_opens_for_good():
    """Never regenerate the specimen."""
    with (Path(__file__).parent / "gains-2.npz").open("rb") as file:
        sets = read_gain_file(file)
    assert {plane: gains.id for plane, gains in sets.items()} == {
        "x": "c0052487bbeb1ead",
        "y": "02ec37a89039a310",
    }
    assert format_lines(sets["y"].tuning.lines) == "20/8/0.7, 50" and len(sets["y"].fast.g.a) == 3
    assert [len(sets["x"].slow.sections), len(sets["y"].fast.sections)] == [1, 2]


@pytest.mark.parametrize("ring", ["model", pytest.param("diamond", marks=pytest.mark.long)])
def test_a_high_pass_in_the_fast_array_costs_nothing(config_of, ring):
    path = config_of(f"{ring}-two-array")
    for plane in "xy" if ring == "diamond" else "y":
        keys = {"fast_highpass_hz": 3, "input_compensator": "weighted"}
        static = [*STILL, "emulator.offset_um=50"]
        config, machine, design = designed(path, plane, overrides=static, **keys)
        f = analyse(design.gains, machine, margins=False).figures
        assert failures(f, config.limits) == [] and f.low_peak_db < 0.2
        outcome, selection = played(config, machine, design.gains, 4, plane), design.gains.selection
        slow, fast = (outcome.out_ua[-1, each] for each in (selection.slow, selection.fast))
        assert np.linalg.norm(fast) < 0.01 * np.linalg.norm(slow)
        assert np.linalg.norm(outcome.beam_nm[-1]) < 0.01 * np.linalg.norm(outcome.beam_nm[0])


def test_the_emulator_plays_the_high_pass(small_config):
    keys = {"overrides": [*STILL, kicks((8, 5, 3))], "slow_bandwidth_hz": 2}
    config, machine, design = designed(small_config, fast_highpass_hz=10, **keys)
    pattern = 5 * machine.response[:, 2] / np.linalg.norm(machine.response[:, 2])
    left = np.linalg.norm(Loop.on(design.gains, machine).response(2e-4 * np.pi * 8).S @ pattern)
    assert tone_um(played(config, machine, design.gains, 3), 8) == pytest.approx(left, rel=0.02)
    config, machine, design = designed(small_config, **keys)
    assert tone_um(played(config, machine, design.gains, 3), 8) < 0.8 * left
