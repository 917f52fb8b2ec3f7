"""Measurements of rings whose arrays differ in delay, rate and limits, judged against the truth."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from listening import kicks
from measuring import (
    OTHER_TWO_RATE_RING,
    TWO_RATES,
    EmulatedRing,
    Spoiled,
    assert_each_array_is_found,
    sensitivity_of_the_beam,
)
from reference_data import reference_config

from fofb_service.machine.bandwidths import corrector_bandwidths_hz
from fofb_service.measure import (
    adopted,
    fit_response,
    plan_response,
    record_response,
    write_measurement,
)

UNEQUAL = *TWO_RATES, *OTHER_TWO_RATE_RING


def assert_found(ring, result):
    assert_each_array_is_found(result.machine.dynamics, ring.true.dynamics)
    error = ring.error_of(result.machine.response, result.excited)
    assert error < min(3 * result.uncertainty, 0.015) and not result.suspects


@pytest.mark.parametrize(("decimation", "closed"), [(1, True), (8, False), (8, True)])
def test_each_arrays_own_delay_is_measured_and_adopted(small_config, tmp_path, decimation, closed):
    keys = *UNEQUAL, f"planes.y.slow_decimation={decimation}"
    ring = EmulatedRing(small_config, *keys, closed=closed, twin=True)
    result = ring.measure(seconds=5)
    assert_found(ring, result)
    assert 2 < max(ring.added_um) <= 3
    assert result.added_um == pytest.approx(max(ring.added_um), rel=0.1)

    write_measurement(path := tmp_path / "response.npz", "y", result)
    machine = adopted(ring.model, "y", path)
    assert np.load(path)["format_version"] == 3
    assert machine.dynamics.arrays == result.machine.dynamics.arrays
    assert machine.decimation == decimation
    assert [array.slew_amps_per_s for array in machine.arrays] == [50, 1000]


def test_the_beams_own_hum_does_not_mislead_the_slow_arrays_pilot(small_config):
    ring = EmulatedRing(small_config, *UNEQUAL, kicks((50, 1, 10)), closed=False, twin=True)
    ring.measure(seconds=4)
    assert 2 < max(ring.added_um) <= 3


def test_a_shared_delay_stays_shared_at_two_rates(small_config, tmp_path):
    keys = "planes.y.delay_samples=5", "emulator.y.delay_samples=6.3"
    ring = EmulatedRing(small_config, *UNEQUAL, *keys)
    result = ring.measure(seconds=4)
    assert_found(ring, result)
    assert result.machine.dynamics.shares_delay
    write_measurement(path := tmp_path / "response.npz", "y", result)
    assert np.load(path)["format_version"] == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "keys",
    [
        ["emulator.y.delay_samples={slow=140, fast=0.5}"],
        ["emulator.y.delay_samples={slow=4, fast=20}"],
        ["emulator.y.slow_chamber_hz=300"],
        [
            "sample_rate_hz=48000",
            "planes.y.delay_samples={slow=600, fast=3}",
            "planes.y.slow_bandwidth_hz=2",
            "emulator.y.delay_samples={slow=700, fast=3.6}",
        ],
    ],
)
def test_rings_that_are_far_from_their_models(small_config, keys):
    ring = EmulatedRing(small_config, *UNEQUAL, *keys, closed=False)
    assert_found(ring, ring.measure(seconds=10))


def test_each_array_keeps_within_its_own_slew_rate_and_clip(small_config):
    keys = "slew_amps_per_s={slow=1.5, fast=1000}", "output_limit_amps={slow=4.99, fast=0.0005}"
    ring = EmulatedRing(small_config, *UNEQUAL, *(f"planes.y.{k}" for k in keys), closed=False)
    pieces = []
    watched = Spoiled(ring, lambda frames: pieces.append(frames[:, 8:]) or frames)
    result = fit_response(record_response(watched, plan_response(ring.request(seconds=10))))
    outputs_ua, pole = np.vstack(pieces), np.exp(-2 * np.pi * 42 / 1e4)
    # The pieces leave out the fades, so a few changes at their joins are not real.
    currents_ua = scipy.signal.lfilter([1 - pole], [1, -pole], outputs_ua[:, :8], axis=0)
    amps_per_s = np.quantile(np.abs(np.diff(currents_ua, axis=0)).max(axis=1), 0.9999) / 100
    assert 0.5 < amps_per_s < 1.5 and 200 < np.abs(outputs_ua[:, 8:]).max() < 500
    assert result.added_um < 2
    assert_found(ring, result)


def test_an_array_that_is_not_excited_keeps_its_delay(small_config):
    ring = EmulatedRing(small_config, *UNEQUAL, closed=False)
    ring.gains = replace(ring.gains, selection=ring.gains.selection.without(np.arange(8, 12)))
    slow, fast = ring.measure(seconds=4).machine.dynamics.arrays
    assert slow.delay_samples == pytest.approx(47.5, abs=0.5)
    assert fast == ring.model.dynamics.named["fast"]


@pytest.mark.long
def test_devices_that_differ_are_measured_in_both_bands(small_config):
    ring = EmulatedRing(small_config, *UNEQUAL, "emulator.bandwidth_error=0.2")
    result = ring.measure(seconds=10)
    true_hz = corrector_bandwidths_hz(ring.true)
    assert np.ptp(np.log(true_hz[:8])) > 0.3 and not result.suspects
    np.testing.assert_allclose(result.corrector_hz, true_hz, rtol=0.1)
    assert ring.error_of(result.machine.response, result.excited) < result.uncertainty


def assert_the_sensitivity_is_the_beams(ring, mode, seconds):
    result = ring.measure_sensitivity(mode, seconds=seconds)
    true = sensitivity_of_the_beam(ring, mode, result.hz)
    assert (np.abs(np.abs(result.S) - true) <= result.error + 0.005 * true).all()
    assert np.median(result.error_db[true > 0.1]) < 0.5


@pytest.mark.parametrize("mode", [1, 8])
def test_the_sensitivity_at_two_rates(small_config, mode):
    ring = EmulatedRing(small_config, *UNEQUAL, "emulator.plant_gain=1.3")
    assert_the_sensitivity_is_the_beams(ring, mode, seconds=10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "weakest"), [("diamond2", 252), ("sirius-48khz", 160)])
def test_the_sensitivity_of_the_shared_rings(name, weakest):
    ring = EmulatedRing(reference_config(name), "emulator.seed=1")
    for mode in (1, weakest):
        assert_the_sensitivity_is_the_beams(ring, mode, seconds=5)
