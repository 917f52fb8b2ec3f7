"""Two rates against one, and against the gate, on the runtime and a ring that is not its model."""

import pytest
from rate_comparison import compare_rates
from reference_data import reference_config


def assert_nothing_is_lost(found):
    assert found.motion_um[1] == pytest.approx(found.motion_um[0], rel=0.03)
    assert found.peak_db[1] == pytest.approx(found.peak_db[0], abs=0.3)
    assert found.true_peak_db[1] == pytest.approx(found.true_peak_db[0], abs=0.3)
    assert found.worst_miss_db < 0.3


@pytest.mark.parametrize(
    "keys",
    [
        {"delay_samples": "{slow=70,fast=9}", "slow_bandwidth_hz": 5},
        pytest.param({"fast": "[]", "lines": "[50]"}, marks=pytest.mark.long),
    ],
)
def test_a_small_ring_loses_nothing(small_config, keys):
    keys = keys | {"slow_decimation": 8, "input_compensator": "weighted", "matrix_error": 0.01}
    assert_nothing_is_lost(compare_rates(small_config, "y", 2, **keys))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "plane"), [("diamond2", "x"), ("diamond2", "y"), ("sirius-48khz", "y")]
)
def test_the_rings_that_need_two_rates_lose_nothing(name, plane):
    assert_nothing_is_lost(compare_rates(reference_config(name), plane, 2.5))
