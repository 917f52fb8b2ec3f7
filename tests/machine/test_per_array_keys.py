"""Keys that take `{ slow = a, fast = b }`."""

import numpy as np
import pytest
from rings import designed

from fofb_service.config import load_config
from fofb_service.dsp import Protection
from fofb_service.errors import FofbError
from fofb_service.machine import load_machines


def loaded(path, *keys):
    config = load_config(path, [f"planes.y.{key}" for key in keys])
    return config.planes["y"], load_machines(config)["y"]


def test_each_array_has_its_own_share(small_config):
    table, machine = loaded(
        small_config,
        'fast="1,10-12"',
        "delay_samples={slow=300.5, fast=3}",
        "output_limit_amps={slow=9.9, fast=0.95}",
        "corrector_limit_amps={slow=10, fast=1}",
        "slew_amps_per_s={slow=50, fast=5000}",
        "slow_decimation=48",
    )
    found = [
        (a.dynamics.delay_samples, a.output_limit_amps, a.slew_amps_per_s) for a in machine.arrays
    ]
    assert found == [(300.5, 9.9, 50), (3, 0.95, 5000)] and machine.dynamics.decimation == 48
    limits = Protection.of(table, machine, 0)
    assert limits.output_limit_ua == (9_900_000, 950_000)
    assert limits.corrector_limit_ua.tolist() == [10**6] + [10**7] * 8 + [10**6] * 3
    assert table.model_dump()["delay_samples"] == {"slow": 300.5, "fast": 3}


def test_a_single_array_takes_no_notice_of_the_fast_share(small_config):
    keys = "fast=[]", "delay_samples={slow=30, fast=3}", "output_limit_amps={slow=9, fast=1}"
    table, machine = loaded(small_config, *keys)
    assert machine.dynamics.delay_samples == 30
    assert Protection.of(table, machine, 0).output_limit_ua == (9_000_000, 9_000_000)


def test_a_calibration_changes_the_currents_but_not_the_kicks(small_config):
    """μ is in the matrix's own units, so the same orbit gets the same kicks from any supplies."""
    angles = {"response.units": '"um/urad"'}
    _, ones, plain = designed(small_config, kick_urad_per_amp=1000, **angles)
    _, machine, own = designed(small_config, kick_urad_per_amp="{slow=38, fast=-3}", **angles)
    kicks = np.array([38] * 8 + [-3] * 4) / 1000
    np.testing.assert_allclose(machine.response, ones.response * kicks)
    K = plain.gains.K
    np.testing.assert_allclose(kicks[:, None] * own.gains.K, K, atol=1e-5 * np.abs(K).max())


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("delay_samples={slow=100}", "planes.y.delay_samples.fast is missing"),
        ("delay_samples={slow=9, fats=3}", r"did you mean planes.y.delay_samples.fast\?"),
        (
            "delay_samples={slow=1001, fast=3}",
            "delay_samples.slow should be less .* 1000, not 1001",
        ),
        ("delay_samples=1001", "y.delay_samples should be less than or equal to 1000, not 1001$"),
        ("delay_samples=[100, 3]", r"delay_samples should be a valid number, not \[100, 3\]$"),
        ('delay_samples="9"', "delay_samples should be a valid number"),
        ("output_limit_amps={slow=5, fast=nan}", "output_limit_amps.fast should be a finite"),
        ("output_limit_amps=true", "output_limit_amps should be a valid number"),
        ("corrector_limit_amps={slow=2001, fast=1}", "corrector_limit_amps.slow should be less"),
        ("corrector_limit_amps={slow=[1, 2], fast=1}", "amps.slow should be a valid number"),
        ("kick_urad_per_amp={slow=1, fast=0}", "kick_urad_per_amp.fast: must not be 0"),
        ("slew_amps_per_s=0", "slew_amps_per_s should be greater than 0"),
        ("slew_amps_per_s=inf", "slew_amps_per_s should be a finite number"),
        ("slow_decimation=257", "slow_decimation should be less than or equal to 256"),
        ("slow_decimation=2.5", "slow_decimation should be a valid integer"),
    ],
)
def test_a_bad_form_is_named(small_config, key, cause):
    with pytest.raises(FofbError, match=cause):
        loaded(small_config, key)
