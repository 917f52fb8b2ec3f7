import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from reference_data import reference_config
from rig import fofb
from rings import ROOT, at_one_rate, designed, loop_with, random_matrix
from scipy.interpolate import PchipInterpolator

from fofb_service.analysis import Loop, curve_frequencies, failures
from fofb_service.analysis.curves import interpolate
from fofb_service.analysis.gate import analyse_loop
from fofb_service.analysis.linear import Inverse, Product
from fofb_service.analysis.stability import MarginalPoleError, count_unstable_poles
from fofb_service.config.limits import Limits
from fofb_service.design import design as design_for
from fofb_service.emulator import closed_loop
from fofb_service.machine import lag

DIAMOND2 = ROOT / "deploy" / "diamond2-model.toml"


def loop_for(path, plane="y", **keys):
    _, machine, design = designed(path, plane, **keys)
    return Loop.on(design.gains, machine)


def figures(path, plane="y", **keys):
    return analyse_loop(loop_for(path, plane, **keys), 1e4).figures


def unstable_poles(loop):
    return count_unstable_poles(loop, lambda *_: None)


@pytest.fixture
def diamond():
    return reference_config("diamond-two-array")


def decibels(value):
    return pytest.approx(value, abs=0.03)


def two_percent(value):
    return pytest.approx(value, rel=0.02)


@pytest.mark.parametrize(
    ("plane", "norms", "peak", "delta_max", "low", "low_hz", "weighted_low", "fast", "bare"),
    [
        ("x", [89.81, 65.64], 3.32, 0.0203, 2.49, 1.9, 0.05, [5.20, 1.85], 46.0),
        ("y", [102.74, 112.46], 3.34, 0.0668, 0.82, 11, 0.06, [5.11, 4.72], 38.1),
    ],
)
def test_diamonds_reference_values(
    diamond, plane, norms, peak, delta_max, low, low_hz, weighted_low, fast, bare
):
    _, machine, design = designed(diamond, plane)
    arrays = np.hsplit(machine.block(design.gains.selection), [96])
    assert [np.linalg.norm(R, 2) for R in arrays] == pytest.approx(norms, abs=0.01)
    paper = figures(diamond, plane)
    weighted = figures(diamond, plane, input_compensator="weighted")
    assert paper.stable and weighted.stable
    assert (paper.peak_db, paper.peak_hz) == (decibels(peak), two_percent(295))
    assert paper.delta_max == two_percent(delta_max)
    assert paper.low_peak_db == decibels(low)
    # This peak is flat, and its frequency is quoted to two digits. So S must have the quoted height
    # at the quoted frequency, and the gate must place the peak where a dense search does.
    loop, grid = loop_for(diamond, plane), low_hz * np.linspace(0.9, 1.1, 41)
    heights = [20 * np.log10(np.linalg.norm(loop.response(2e-4 * np.pi * f).S, 2)) for f in grid]
    assert heights[20] == decibels(low)
    assert paper.low_peak_hz == two_percent(grid[np.argmax(heights)])
    assert weighted.low_peak_db == decibels(weighted_low)
    assert [paper.fast_gain, weighted.fast_gain] == two_percent(fast)
    assert figures(diamond, plane, input_compensator="none", mu=0).peak_db == decibels(bare)


def test_the_figures_are_those_of_a_dense_sweep_in_numpy(small_config):
    config, machine, design = designed(small_config, mu=20, slow_bandwidth_hz=5)
    gains, table, R = design.gains, config.planes["y"], machine.response
    poles = np.exp(-2e-4 * np.pi * np.repeat([300, 900], [8, 4]))
    hz, norms = np.append(0, np.geomspace(0.1, 5000, 1500)), []
    for z in np.exp(2e-4j * np.pi * hz):
        Q = np.repeat([array.q(z) for array in gains.arrays], [8, 4])[:, None] * gains.K
        model = gains.P * np.repeat([array.g(z) / z for array in gains.arrays], [8, 4])
        fields = (1 - poles) / (z - poles) * z**-table.delay_samples
        outputs = Q @ np.linalg.inv(np.eye(8) + (R * fields - model) @ Q)
        magnets = fields[:, None] * outputs
        blocks = np.eye(8) - R @ magnets, magnets, outputs[:8], outputs[8:]
        norms.append([np.linalg.norm(block, 2) for block in blocks])
    S, magnets, slow, fast = np.transpose(norms)
    low, f = S[hz <= 20], figures(small_config, mu=20, slow_bandwidth_hz=5)
    assert (f.peak_db, f.peak_hz) == (decibels(20 * np.log10(S.max())), two_percent(hz[S.argmax()]))
    assert f.low_peak_db == decibels(20 * np.log10(low.max())) and f.low_peak_db > 0.3
    assert f.low_peak_hz == two_percent(hz[low.argmax()])
    assert f.delta_max == two_percent(1 / magnets.max())
    assert [f.slow_gain, f.fast_gain] == two_percent([slow.max(), fast.max()])


@pytest.mark.parametrize(
    ("ring", "plane"),
    [("diamond-two-array", "x"), ("diamond-two-array", "y"), ("model-two-array", "y")],
)
def test_diamonds_margins(config_of, ring, plane):
    _, machine, design = designed(config_of(ring), plane)
    R, lags = machine.block(design.gains.selection), machine.dynamics.plants
    reversed_first = R * np.append(-1, np.ones(159))
    plants = [2 * R, 4 * R, reversed_first]
    stable = [unstable_poles(loop_with(design.gains, plant, lags)) == 0 for plant in plants]
    assert stable == [True, False, False]


@pytest.mark.parametrize(("slow_hz", "peak_db"), [(10, 0.4), (50, 1.57)])
def test_the_siso_peaks(small_config, slow_hz, peak_db):
    """The paper's are of continuous time, which a fast sample rate approaches."""
    keys = {"fast": "[]", "mu": 0, "delay_samples": 62, "bandwidth_hz": slow_hz}
    loop = loop_for(small_config, overrides=[f"sample_rate_hz={62.5 / 900e-6}"], **keys)
    assert analyse_loop(loop, 1).figures.peak_db == pytest.approx(peak_db, abs=0.03)


@pytest.mark.parametrize("plane", "xy")
@pytest.mark.parametrize("machine", ["diamond-two-array", "sirius", "diamond2"])
def test_weighted_removes_the_low_peak(machine, plane):
    path = at_one_rate(DIAMOND2)
    if machine != "diamond2":
        path = reference_config(machine)
    loop = loop_for(path, plane, input_compensator="weighted")
    result = analyse_loop(loop, 1e4).figures
    angles = np.geomspace(1e-5, 1 / 500, 25) * 2 * np.pi
    densely = 20 * np.log10(max(np.linalg.norm(loop.response(a).S, 2) for a in angles))
    assert result.stable and densely - 0.01 < result.low_peak_db < 0.15


def test_the_curves_are_those_of_full_svds(model_config):
    loop = loop_for(model_config, "x")
    analysis = analyse_loop(loop, 1e4)
    responses = [loop.response(2 * np.pi * hz / 1e4) for hz in curve_frequencies(1e4)[::3]]
    S = [20 * np.log10(np.linalg.norm(r.S, 2)) for r in responses]
    delta_max = [1 / np.linalg.norm(r.magnets, 2) for r in responses]
    np.testing.assert_allclose(analysis.sensitivity_db[::3], S, atol=0.25)
    np.testing.assert_allclose(analysis.delta_max[::3], delta_max, rtol=0.05)


@pytest.mark.parametrize("knots", [3, 4, 30])
def test_curves_are_scipys_pchip_in_the_logarithms(knots):
    rng = np.random.default_rng(knots)
    x, wanted = np.sort(rng.uniform(-9, 1, knots)), np.linspace(-9, 1, 500)
    y = np.c_[rng.normal(0, 1, (knots, 100)), rng.integers(0, 2, (knots, 20))]  # some are flat
    wanted = np.r_[x, wanted.clip(x[0] - 1e-3, x[-1] + 1e-3)]
    for logs in (y, y[:, 0]):
        curve = interpolate(np.exp(x), np.exp(logs), np.exp(wanted))
        np.testing.assert_allclose(np.log(curve), PchipInterpolator(x, logs)(wanted), atol=1e-9)


@pytest.mark.parametrize("block", ["S", "magnets", "slow", "fast"])
def test_a_block_that_is_never_formed_acts_as_numpys_would(model_config, block):
    loop, angle = loop_for(model_config), 0.05
    mixed = np.random.default_rng(0).permutation(loop.size)  # so that the LU has to pivot
    F, numerator = loop.return_difference(angle)[:, mixed], loop.numerator(block, angle)[:, mixed]
    formed = loop.response(angle).block(block)
    np.testing.assert_allclose(numerator @ np.linalg.inv(F), formed, atol=1e-5)
    product = Product(numerator, Inverse(F))
    left, right = (np.exp(1j * np.arange(size) ** 2) for size in formed.shape)
    np.testing.assert_allclose(product @ right, formed @ right, atol=1e-4)
    np.testing.assert_allclose(left @ product, left @ formed, atol=1e-4)


def whole_loop_poles(gains, R, poles, delay):
    """Eigenvalues of one sample of runtime and ring, written out as a state-space matrix."""
    K, P, nu = gains.K.astype(float), gains.P.astype(float), R.shape[1]
    array = (np.arange(nu) >= len(gains.slow.K)).astype(int)
    b, a = (
        np.array([np.pad(c, (0, 3 - len(c))) for c in sides])[array].T[:, :, None]
        for sides in ([gains.slow.q.b, gains.fast.q.b], [gains.slow.q.a, gains.fast.q.a])
    )
    model_pole = -np.array([gains.slow.g.a[1], gains.fast.g.a[1]])[array, None]
    plant_pole, model_delay = np.array(poles)[array, None], len(gains.slow.g.b) - 1
    depth = max(delay, model_delay, 2)
    x, w, v1, v2, *past = np.split(np.eye(nu * (4 + depth)), 4 + depth)
    v = K @ (P @ w - R @ x)
    u = [b[0] * v + b[1] * v1 + b[2] * v2 - a[1] * past[0] - a[2] * past[1], *past]
    x = plant_pole * x + (1 - plant_pole) * u[delay]
    w = model_pole * w + (1 - model_pole) * u[model_delay]
    return np.linalg.eigvals(np.vstack([x, w, v, v1, *u[:-1]]))


def random_system(small_config, rng, twins=False):
    """A design of any shape, and a plant whose gains, poles and delay differ from its model's."""
    ny, ns, nf = rng.integers(1, 6), rng.integers(1, 6), rng.integers(0, 4)
    R = random_matrix(rng, ny, ns + nf, 10 ** rng.uniform(0, 3), 10)
    fast, plant = (
        np.arange(ns + nf) >= ns,
        R + rng.choice([0, 0.02, 0.3]) * rng.normal(size=R.shape),
    )
    if twins:  # every pole twice, as a ring's symmetry makes them
        R, plant, fast = np.kron(np.eye(2), R), np.kron(np.eye(2), plant), np.tile(fast, 2)
    np.save(small_config.parent / "y.npy", R)
    delay, bandwidth = int(rng.integers(0, 10)), rng.uniform(30, 900)
    _, _, design = designed(
        small_config,
        fast=(np.flatnonzero(fast) + 1).tolist(),
        delay_samples=delay,
        bandwidth_hz=bandwidth,
        slow_bandwidth_hz=bandwidth * rng.uniform(0.02, 1),
        mu=rng.choice([0, 0.01, 1]),
        leak=rng.choice([1e-6, 1e-3]),
        input_compensator=rng.choice(["none", "paper", "weighted"]),
        discretisation=rng.choice(["zoh", "exact"]),
    )
    plant = plant[:, design.gains.selection.correctors]
    return design.gains, plant, rng.uniform(0.4, 0.9, 2), max(0, delay + int(rng.integers(-2, 5)))


@pytest.mark.long
def test_the_verdict_is_that_of_the_eigenvalues(small_config):
    counts = []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        gains, R, poles, delay = random_system(small_config, rng, twins=seed % 3 == 0)
        R = R * rng.choice([0.3, 1, 1, 2, 5, -1])
        counts.append(unstable_poles(loop_with(gains, R, [lag(p, delay + 1) for p in poles])))
        assert counts[-1] == (abs(whole_loop_poles(gains, R, poles, delay)) > 1).sum(), seed
    assert 60 < counts.count(0) < 190


def test_double_poles_a_hair_either_side_of_the_circle(small_config):
    tried = 0
    for seed in range(40):
        gains, R, poles, delay = random_system(small_config, np.random.default_rng(seed), True)

        def outside(gain, system=(gains, R, poles, delay)):
            return (abs(whole_loop_poles(system[0], gain * system[1], *system[2:])) > 1).sum()

        low, high = 0.1, 300.0
        if outside(low) or not outside(high):
            continue
        while high / low > 1 + 1e-5:
            middle = np.sqrt(low * high)
            low, high = (low, middle) if outside(middle) else (middle, high)
        for gain in (low * (1 - 1e-4), high * (1 + 1e-4)):
            loop = loop_with(gains, gain * R, [lag(p, delay + 1) for p in poles])
            assert unstable_poles(loop) == outside(gain), seed
        tried += 1
        if tried == 12:
            return
    pytest.fail("too few systems had a boundary")


def test_a_pole_on_the_circle_is_refused(small_config):
    np.save(small_config.parent / "y.npy", np.eye(2))
    _, machine, design = designed(small_config, fast="[]", mu=0, leak=0)
    # An integrator whose corrector is disconnected.
    loop = loop_with(design.gains, np.diag([1.0, 0.0]), machine.dynamics.plants)
    with pytest.raises(MarginalPoleError):
        unstable_poles(loop)
    result = analyse_loop(loop, 1e4).figures
    assert not result.stable and "cannot be decided" in failures(result, Limits())[0]


def test_float32_rounding_is_in_the_verdict(small_config):
    """So ill-conditioned that rounding outweighs the weakest mode's gain."""
    verdicts = set()
    for seed in range(12):
        R = random_matrix(np.random.default_rng(seed), 5, 5, condition=1e6, norm=10)
        np.save(small_config.parent / "y.npy", R)
        _, machine, design = designed(small_config, fast="[]", mu=1, leak=1e-7, delay_samples=2)
        lags = machine.dynamics.plants
        poles = whole_loop_poles(design.gains, R, [-g.a[1] for g in lags], 2)
        verdicts.add(count := unstable_poles(loop_with(design.gains, R, lags)))
        assert count == (abs(poles) > 1).sum()
    assert 0 in verdicts and len(verdicts) > 1


@pytest.mark.parametrize("plant_gain", [0.5, 2, 2.6, 3.4, 4, -0.5])
def test_the_emulator_diverges_when_the_verdict_says_so(model_config, plant_gain):
    config, machine, design = designed(
        model_config, overrides=[f"emulator.plant_gain={plant_gain}"]
    )
    plant = replace(machine, response=plant_gain * machine.response)
    stable = unstable_poles(Loop.on(design.gains, plant)) == 0
    simulation, _ = closed_loop(config, "y", machine, design.gains)
    largest_um = np.abs(simulation.run(10_000)[0][:, design.gains.selection.bpms]).max() / 1e3
    assert largest_um < 20 if stable else largest_um > 100
    assert stable == (0 < plant_gain < 3)


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
def test_any_one_of_diamonds_devices_can_be_switched_off(model_config, plane):
    config, machine, design = designed(model_config, plane)
    table, whole = config.planes[plane], design.gains.selection
    masks = [(machine.bpms & (np.arange(173) != i), None) for i in whole.bpms]
    masks += [
        (None, (machine.slow | machine.fast) & (np.arange(172) != i)) for i in whole.correctors
    ]
    assert len(masks) == 96 + 160
    for bpms, correctors in masks:
        selection, _ = machine.select(bpms, correctors)
        assert len(selection.bpms) + len(selection.correctors) == 255
        without = design_for(machine, table, selection)
        assert without.uncontrolled == (len(selection.slow) == 95)
        assert unstable_poles(Loop.on(without.gains, machine)) == 0


@pytest.mark.parametrize("compensator", ["none", "paper", "weighted"])
@pytest.mark.parametrize(
    ("ny", "ns", "nf", "slow_rank", "fast_rank"),
    [(5, 9, 3, 5, 3), (8, 5, 3, 5, 3), (4, 4, 9, 4, 4), (6, 6, 4, 3, 2), (1, 1, 1, 1, 1)],
)
def test_any_shape_nulls_what_the_slow_array_reaches(
    small_config, compensator, ny, ns, nf, slow_rank, fast_rank
):
    rng = np.random.default_rng(0)
    Rs = random_matrix(rng, ny, slow_rank, 5) @ random_matrix(rng, slow_rank, ns, 1, 1)
    Rf = random_matrix(rng, ny, fast_rank, 5) @ random_matrix(rng, fast_rank, nf, 1, 1)
    np.save(small_config.parent / "y.npy", np.hstack([Rs, Rf]))
    keys = {"fast": f"{ns + 1}-{ns + nf}", "input_compensator": compensator, "leak": 0}
    loop = loop_for(small_config, **keys)
    assert designed(small_config, **keys)[2].uncontrolled == ny - slow_rank
    assert unstable_poles(loop) == 0
    at_dc, beyond = loop.response(0), scipy.linalg.null_space(Rs.T, 1e-9)
    np.testing.assert_allclose(at_dc.S, beyond @ beyond.T, atol=1e-5)
    np.testing.assert_allclose(at_dc.block("slow"), np.linalg.pinv(Rs, 1e-9), atol=1e-5)
    np.testing.assert_allclose(at_dc.block("fast"), 0, atol=1e-9)


def test_fofb_analyse(small_config, tmp_path):
    def analysed(*arguments):
        result = fofb("analyse", small_config, "--json", *arguments)
        return result.returncode, json.loads(result.stdout)["y"]

    status, own = analysed()
    assert (status, own["stable"], own["failures"]) == (0, True, [])
    for key, factor in [("peak_db", 0.9), ("fast_gain", 0.9), ("slow_gain", 0.9), ("delta_max", 2)]:
        status, result = analysed("--set", f"limits.{key}={own[key] * factor}")
        assert (status, result["stable"]) == (1, True) and f"limits.{key}" in result["failures"][0]

    R = {plane: np.load(tmp_path / f"{plane}.npy") for plane in "xy"}
    np.savez(tmp_path / "new.npz", x=R["x"], y=1.05 * R["y"])
    status, result = analysed("--plant", tmp_path / "new.npz")
    assert status == 0 and result["id"] == own["id"] and result["peak_db"] > own["peak_db"]
    np.savez(tmp_path / "new.npz", x=R["x"], y=-R["y"])
    status, result = analysed("--plant", tmp_path / "new.npz")
    assert (status, result["stable"]) == (1, False)
    np.savez(tmp_path / "new.npz", x=R["x"], y=R["y"][:7])
    result = fofb("analyse", small_config, "--plant", tmp_path / "new.npz")
    assert result.returncode == 2 and "is 7 x 12 in plane y" in result.stderr
