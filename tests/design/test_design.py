import json

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy_loop import made_up_vectors
from reference_data import reference_config, reference_file
from rig import fofb
from rings import designed, paper_devices

from fofb_service.config.values import parse_numbers
from fofb_service.design import read_gain_file
from fofb_service.design.gsvd import gsvd
from fofb_service.machine import matrices_in

BUILDS = [("diamond-two-array", "two"), ("diamond-single-array", "single")]


@pytest.mark.parametrize(("name", "build"), BUILDS)
def test_gains_and_vectors_match_diamonds_builds(tmp_path, name, build):
    config = reference_config(name)
    reference = dict(np.load(reference_file(f"data/diamond_{build}_array_2022.npz")))
    assert fofb("design", config, "-o", tmp_path / "g.npz").returncode == 0
    ours = dict(np.load(tmp_path / "g.npz"))
    for key in reference:
        if not key.endswith(("bpm_nm", "out_ua")):
            np.testing.assert_allclose(ours[key], reference[key], rtol=0, atol=1e-8, err_msg=key)
    for plane in "xy":
        frames, out = tmp_path / "in.npy", tmp_path / "out.npy"
        np.save(frames, reference[f"{plane}_bpm_nm"])
        assert fofb("replay", config, frames, "--plane", plane, "-o", out).returncode == 0
        assert np.abs(np.load(out) - reference[f"{plane}_out_ua"]).max() <= 1


def model_arrays(plane):
    """Return Rs and Rf of the two-array model, straight from the built-in matrix."""
    R = matrices_in("model:diamond")[plane].values
    rows, *arrays = (np.array(parse_numbers(text)) - 1 for text in paper_devices().values())
    return [R[np.ix_(rows, columns)] for columns in arrays]


def test_the_models_gain_file_and_condition_numbers_are_scipys(model_config, tmp_path):
    """With one weight for all the modes, the gains can be written without the GSVD."""
    result = json.loads(fofb("design", model_config, "-o", tmp_path / "g.npz", "--json").stdout)
    ours = dict(np.load(tmp_path / "g.npz"))
    for plane in "xy":
        Rs, Rf = model_arrays(plane)
        gram = Rs @ Rs.T + Rf @ Rf.T
        gamma = scipy.linalg.solve(gram + np.eye(96), gram)
        for suffix, R in [("s", Rs), ("f", Rf)]:
            K, P = scipy.linalg.pinv(R) @ gamma, scipy.linalg.solve(gamma, R)
            np.testing.assert_allclose(ours[f"{plane}_K{suffix}"], K, rtol=0, atol=1e-8)
            np.testing.assert_allclose(ours[f"{plane}_P{suffix}"], P, rtol=0, atol=1e-8)

        fast_squares = scipy.linalg.eigvalsh(Rf @ Rf.T, gram)[-64:]
        squares = scipy.linalg.eigvalsh(gram), 1 - fast_squares, fast_squares
        found = [result[plane][f"condition{name}"] for name in ("", "_slow", "_fast")]
        assert found == pytest.approx([np.sqrt(s.max() / s.min()) for s in squares], rel=1e-6)
    with (tmp_path / "g.npz").open("rb") as file:
        assert all(gains.id == result[plane]["id"] for plane, gains in read_gain_file(file).items())


@pytest.mark.parametrize(("ring", "plane"), [("model-two-array", "x"), ("model-single-array", "y")])
def test_fofb_replay_gives_numpys_vectors_on_the_model(config_of, tmp_path, ring, plane):
    config, frames, out = config_of(ring), tmp_path / "in.npy", tmp_path / "out.npy"
    _, machine, design = designed(config, plane)
    bpm_nm, out_ua = made_up_vectors(design.gains, machine.shape)
    np.save(frames, bpm_nm)
    assert fofb("replay", config, frames, "--plane", plane, "-o", out).returncode == 0
    assert np.abs(np.load(out) - out_ua).max() <= 1


def test_the_papers_condition_numbers(tmp_path):
    config = reference_config("diamond-two-array")
    result = json.loads(fofb("design", config, "-o", tmp_path / "g.npz", "--json").stdout)
    keys = "condition", "condition_slow", "condition_fast"
    assert [result["y"][key] for key in keys] == pytest.approx([1159.2, 4.275, 4.509], rel=2e-4)
    assert [result["x"][key] for key in keys] == pytest.approx([1234.6, 6.266, 2.434], rel=2e-4)
    with (tmp_path / "g.npz").open("rb") as file:
        assert {p: g.id for p, g in read_gain_file(file).items()} == {
            p: result[p]["id"] for p in "xy"
        }


@pytest.mark.parametrize("weights", [[], [9.0, 4.0, 0.25]])
@pytest.mark.parametrize("compensator", ["none", "paper", "weighted"])
def test_gains_follow_the_formulas_as_written(small_config, compensator, weights):
    _, machine, design = designed(small_config, input_compensator=compensator, mode_weights=weights)
    Rs, Rf, inv = machine.response[:, :8], machine.response[:, 8:], np.linalg.inv
    f, U = gsvd(Rs, Rf), np.linalg.svd(machine.response)[0]
    X, W = f.X, U @ np.diag([*weights, *[1] * (8 - len(weights))]) @ U.T
    gamma = X @ inv(X.T @ W @ X + 0.5 * np.eye(8)) @ X.T @ W
    fast_inverse = f.Uf @ np.hstack([np.diag(1 / f.sigma_f), np.zeros((4, 4))])
    upsilon = np.linalg.pinv(X * (np.arange(8) < 4)) @ X
    Kf = {
        "none": fast_inverse @ inv(X) @ gamma,
        "paper": fast_inverse @ upsilon @ inv(X) @ gamma,
        "weighted": inv(Rf.T @ inv(gamma) @ Rf) @ Rf.T,
    }[compensator]
    expected = {"Ks": inv(Rs) @ gamma, "Kf": Kf, "Ps": inv(gamma) @ Rs, "Pf": inv(gamma) @ Rf}
    for suffix, array in zip("sf", design.gains.arrays, strict=True):
        np.testing.assert_allclose(array.K, expected[f"K{suffix}"], atol=1e-10)
        np.testing.assert_allclose(array.P, expected[f"P{suffix}"], atol=1e-10)


def test_a_single_array_gets_the_regularised_inverse(small_config):
    _, machine, design = designed(small_config, fast="[]")
    R = machine.response
    np.testing.assert_allclose(
        design.gains.slow.K, np.linalg.solve(R.T @ R + 0.5 * np.eye(12), R.T)
    )


def held(numerator, denominator, z):
    b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1e-4, "zoh")
    return np.polyval(b[0], z) / np.polyval(a, z)


@pytest.mark.parametrize("hz", [0.5, 30, 700, 4000])
def test_filters_are_scipys_zero_order_holds(small_config, hz):
    z = np.exp(2j * np.pi * hz * 1e-4)
    a_s, a_f, whole, slow = 2 * np.pi * np.array([300, 900, 150, 20])
    plant = {a: held([a], [1, a], z) * z**-9 for a in (a_s, a_f)}
    T = {b: held([b], [1, b], z) * z**-9 * (1 - 1e-6) for b in (whole, slow)}

    g = designed(small_config, discretisation="exact")[2].gains
    assert g.slow.q(z) * plant[a_s] == pytest.approx(T[slow], rel=1e-8)
    assert g.fast.q(z) * plant[a_f] == pytest.approx(T[whole] - T[slow], rel=1e-8)
    assert [g.slow.g(z) / z, g.fast.g(z) / z] == pytest.approx([plant[a_s], plant[a_f]], rel=1e-8)

    g = designed(small_config, discretisation="zoh", leak=0)[2].gains
    qf = held(np.array([1, a_f, 0]) * (whole - slow) / a_f, np.poly([-whole, -slow]), z)
    assert g.slow.q(z) == pytest.approx(held([slow / a_s, slow], [1, slow], z), rel=1e-8)
    assert g.fast.q(z) == pytest.approx(qf, rel=1e-8)
    assert [g.slow.g(z), g.fast.g(z)] == pytest.approx([plant[a_s], plant[a_f]], rel=1e-8)


def test_mu_is_in_the_matrixs_own_units(small_config, tmp_path):
    plain = designed(small_config)[2].gains
    np.save(tmp_path / "angle.npy", np.load(tmp_path / "y.npy") * 5)
    response = f'{{file = "{tmp_path}/angle.npy", units = "m/rad"}}'
    angle = designed(small_config, response=response, kick_urad_per_amp=200, mu=12.5)[2].gains
    np.testing.assert_allclose(angle.K, plain.K, rtol=1e-5)
    np.testing.assert_allclose(angle.P, plain.P, rtol=1e-5)

    # A corrector that is twice as strong needs half the current for the same kick.
    kicks = [400] + [200] * 11
    each = designed(small_config, response=response, kick_urad_per_amp=kicks, mu=12.5)[2].gains
    np.testing.assert_allclose(each.K * np.c_[kicks] / 200, plain.K, rtol=1e-5)
    np.testing.assert_allclose(each.P / kicks * 200, plain.P, rtol=1e-5)


def test_the_id_follows_the_content(small_config):
    changes = [{}, {"mu": 0.6}, {"leak": 1e-5}, {"bpms": "1-7"}, {"delay_samples": 8}]
    ids = [designed(small_config, **keys)[2].gains.id for keys in changes]
    assert len(set(ids)) == len(ids)
    assert designed(small_config, trip_um=99)[2].gains.id == ids[0]


def test_the_model_of_diamond_is_the_real_matrix_up_to_calibration():
    real = matrices_in(reference_file("data/diamond_GoldenBPMResp_I04.mat"))
    for plane, limit in [("x", 0.0135), ("y", 0.0075)]:
        model, truth = matrices_in("model:diamond")[plane].values, real[plane].values
        scale = (model * truth).sum(axis=0) / (model**2).sum(axis=0)
        assert np.median(scale) == pytest.approx(1, abs=0.03)
        assert np.linalg.norm(model * scale - truth) / np.linalg.norm(truth) < limit


def test_the_model_of_diamond_2_has_both_arrays():
    for matrix in matrices_in("model:diamond2").values():
        assert matrix.values.shape == (252, 432)
        assert np.flatnonzero(matrix.fast).tolist() == list(range(288, 432))
