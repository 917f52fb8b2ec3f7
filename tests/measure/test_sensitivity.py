import numpy as np
import pytest
from measuring import OTHER_RING, EmulatedRing

from fofb_service.errors import FofbError


def sensitivity_on(machine, gains, mode, hz):
    """From the block diagram, and not through the analysis."""
    R, K, P = machine.block(gains.selection), gains.K.astype(float), gains.P.astype(float)
    fast, eye, values = np.arange(len(K)) >= len(gains.Ks), np.eye(len(P)), []
    for z in np.exp(2j * np.pi * hz / machine.dynamics.sample_rate_hz):
        slow_lag, fast_lag = (plant(z) for plant in machine.dynamics.plants)
        Q = np.where(fast, gains.qf(z), gains.qs(z))[:, None] * K
        model = P * np.where(fast, gains.gf(z), gains.gs(z)) / z
        controller = Q @ np.linalg.inv(eye - model @ Q)
        loop = R * np.where(fast, fast_lag, slow_lag) @ controller
        values.append(mode @ np.linalg.solve(eye + loop, mode))
    return np.abs(values)


def measured_and_true(ring, number, **options):
    result, selection = ring.measure_sensitivity(number, **options), ring.gains.selection
    block = ring.model.block(selection) / ring.model.scale[selection.correctors]
    mode = np.linalg.svd(block)[0][:, number - 1]
    model = sensitivity_on(ring.model, ring.gains, mode, result.hz)
    np.testing.assert_allclose(np.abs(result.model), model, rtol=1e-5)
    assert result.hz[0] <= 2 and result.hz[-1] >= 1000 and (np.diff(result.hz) > 0).all()
    return result, 20 * np.log10(sensitivity_on(ring.true, ring.gains, mode, result.hz))


@pytest.mark.parametrize("mode", [1, 8])
def test_it_finds_the_true_rings_and_not_the_models(small_config, mode):
    ring = EmulatedRing(small_config, *OTHER_RING, "emulator.plant_gain=1.5", twin=True)
    result, true_db = measured_and_true(ring, mode, seconds=12)
    assert (np.abs(result.db - true_db) <= result.error_db).all()
    assert np.median(result.error_db) < 0.5 and np.abs(result.db - result.model_db).max() > 2
    scatter = (np.abs(result.S) - 10 ** (true_db / 20)) / result.error
    assert 0.15 < np.sqrt(np.mean(scatter**2)) < 0.5  # the bars are some four standard errors
    assert max(ring.added_um) <= 3


def test_a_ring_twice_as_strong_keeps_within_the_limit(small_config):
    ring = EmulatedRing(small_config, "emulator.plant_gain=2", twin=True)
    ring.measure_sensitivity(3, um=2, seconds=5)
    assert 1 < max(ring.added_um) <= 2


def test_a_rate_at_which_each_entry_lasts_several_samples(small_config):
    keys = "sample_rate_hz=40000", "emulator.y.delay_samples=14", "emulator.vibration=0.3"
    result, true_db = measured_and_true(EmulatedRing(small_config, *keys), 2, seconds=5)
    assert result.hz[-1] == pytest.approx(4000, rel=0.01)
    assert (np.abs(result.db - true_db) <= result.error_db).all()
    assert np.median(result.error_db) < 0.3


@pytest.mark.parametrize(
    ("mode", "options", "cause"),
    [
        (9, {}, "the modes run from 1 to 8"),
        (1, {"seconds": 3}, "MEASURE:SECONDS of at least 5"),
        (1, {"um": 0.02, "seconds": 5}, "too little signal"),
    ],
)
def test_refusals(small_config, mode, options, cause):
    with pytest.raises(FofbError, match=cause):
        EmulatedRing(small_config).measure_sensitivity(mode, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "plane", "weakest"),
    [("diamond-two-array", "x", 96), ("diamond-two-array", "y", 96), ("sirius", "y", 160)],
)
def test_the_shared_machines_in_thirty_seconds(shared, name, plane, weakest):
    path = shared / "configs" / f"{name}.toml"
    ring = EmulatedRing(path, *OTHER_RING, "emulator.seed=1", plane=plane)
    result, true_db = measured_and_true(ring, 1, seconds=30)
    assert np.abs(result.db - true_db)[true_db > -20].max() < 0.5 and result.added_um <= 3
    result, true_db = measured_and_true(ring, weakest, seconds=30)
    assert (np.abs(result.db - true_db) <= result.error_db).all() and result.error_db.max() < 0.5


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
def test_the_accuracy_and_the_bars_hold_over_seeds(shared, plane):
    path, strongest_db, misses = shared / "configs" / "diamond-two-array.toml", [], []
    for seed in range(2, 10):
        ring = EmulatedRing(path, *OTHER_RING, f"emulator.seed={seed}", plane=plane)
        result, true_db = measured_and_true(ring, 1, seconds=30)
        strongest_db.append(np.abs(result.db - true_db)[true_db > -20].max())
        result, true_db = measured_and_true(ring, 96, seconds=30)
        misses.extend(np.abs(result.db - true_db) / result.error_db)
    outside = np.count_nonzero(np.array(misses) > 1)
    print(f"strongest within {max(strongest_db):.2f} dB; {outside} of {len(misses)} tones outside")
    assert max(strongest_db) < 0.5
    assert 0.2 < np.sqrt(np.mean(np.square(misses))) < 0.3 and outside <= 1 and max(misses) < 1.2
