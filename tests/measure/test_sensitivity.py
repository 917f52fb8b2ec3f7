import numpy as np
import pytest
import scipy.stats
from measuring import OTHER_RING, EmulatedRing, measured_and_true
from reference_data import reference_config

from fofb_service.errors import FofbError
from fofb_service.measure.sensitivity import CONFIDENCE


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
def test_the_shared_machines_in_thirty_seconds(name, plane, weakest):
    path = reference_config(name)
    ring = EmulatedRing(path, *OTHER_RING, "emulator.seed=1", plane=plane)
    result, true_db = measured_and_true(ring, 1, seconds=30)
    assert np.abs(result.db - true_db)[true_db > -20].max() < 0.5 and result.added_um <= 3
    result, true_db = measured_and_true(ring, weakest, seconds=30)
    assert (np.abs(result.db - true_db) <= result.error_db).all() and result.error_db.max() < 0.5


@pytest.mark.exhaustive
@pytest.mark.parametrize("plane", "xy")
def test_the_accuracy_and_the_bars_hold_over_seeds(plane):
    """The bars claim to hold a whole curve with 99.7 % confidence. If they do, this test fails for
    fewer than one set of seeds in a thousand."""
    path, strongest_db, misses = reference_config("diamond-two-array"), [], []
    for seed in range(2, 10):
        ring = EmulatedRing(path, *OTHER_RING, f"emulator.seed={seed}", plane=plane)
        result, true_db = measured_and_true(ring, 1, seconds=30)
        strongest_db.append(np.abs(result.db - true_db)[true_db > -20].max())
        result, true_db = measured_and_true(ring, 96, seconds=30)
        misses.append(np.abs(np.abs(result.S) - 10 ** (true_db / 20)) / result.error)
    assert max(strongest_db) < 0.5
    missed_curves = sum(curve.max() > 1 for curve in misses)
    assert missed_curves <= scipy.stats.binom.ppf(0.999, len(misses), 1 - CONFIDENCE)
    assert_bars_are_of_the_stated_size(misses)


def assert_bars_are_of_the_stated_size(misses):
    """So few curves cannot show a rate of 0.3 %, but the scatter of all their tones does.

    Each bar is Student's quantile, for 48 degrees of freedom or a few less, times a standard error.
    """
    quantile = scipy.stats.t.isf((1 - CONFIDENCE) / len(misses[0]) / 2, 48)
    errors = quantile * np.concatenate(misses)
    low, high = np.array(scipy.stats.chi2.interval(0.9995, len(errors))) * scipy.stats.t.var(48)
    assert low < np.sum(errors**2) < high
