"""The filters for arrays with their own delays and for two rates, and their gain file."""

import io
from pathlib import Path

import numpy as np
import pytest
from rings import designed
from scipy.signal import lfilter

from fofb_service.analysis import Loop, analyse
from fofb_service.design import read_gain_file, write_gain_file
from fofb_service.design.blocks import BlockRate, MeanAndHold, block_means
from fofb_service.errors import FofbError
from fofb_service.machine import Filter, Series, lag

ANGLES = np.geomspace(1e-4, 3, 60)
LATE = {"delay_samples": "{slow=300,fast=4}", "slow_bandwidth_hz": 3}


def whole_T(machine, gains, angles=ANGLES):
    """The response of a strong mode that both arrays reach, on the true lags."""
    return ([path.q.over(angles) for path in gains.paths] * machine.dynamics.responses(angles)).sum(
        0
    )


def test_the_fast_array_makes_up_for_the_slow_ones_delay_exactly(small_config):
    _, machine, design = designed(small_config, leak=0, **LATE)
    pole, z = np.exp(-2 * np.pi * 150 / 1e4), np.exp(1j * ANGLES)
    wanted = (1 - pole) / (z - pole) * z**-4
    np.testing.assert_allclose(whole_T(machine, design.gains), wanted, atol=1e-9)
    assert np.flatnonzero(design.gains.fast.q.b).tolist() == [0, 1, 2, 296, 297, 298]


@pytest.mark.parametrize("samples", [1, 24])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"slow_corrector_hz": 4000},
        {"slow_chamber_hz": 100, "fast_chamber_hz": 1500},
        {"delay_samples": "{slow=120.4,fast=4.5}"},
        {"delay_samples": "{slow=0,fast=9}"},
        {"discretisation": "zoh"},
        {"fast_highpass_hz": 0.01},
    ],
    ids=str,
)
def test_the_slow_arrays_timing_hardly_shows_in_a_mode_that_both_reach(small_config, keys, samples):
    """The yardstick is the fast array alone, taken as a single array."""
    _, machine, design = designed(small_config, slow_decimation=samples, **LATE | keys)
    fast = machine.dynamics.arrays[1]
    alone = {"fast": "[]", "delay_samples": fast.delay_samples, "slow_corrector_hz": 900}
    alone |= {"slow_chamber_hz": fast.chamber_hz} if fast.chamber_hz else {}
    _, single, plain = designed(
        small_config, discretisation=keys.get("discretisation", "exact"), **alone
    )
    S, wanted = 1 - whole_T(machine, design.gains), 1 - whole_T(single, plain.gains)
    assert np.abs(S - wanted).max() < 0.025


@pytest.mark.parametrize("keys", [{"discretisation": "exact"}, {"discretisation": "zoh"}])
@pytest.mark.parametrize("corrector_hz", [30, 4000])
def test_two_rates_keep_the_mean_delay_of_the_whole_loop(small_config, keys, corrector_hz):
    """That delay sets how much of the ground's slow motion is left."""
    keys, angle = keys | {"slow_corrector_hz": corrector_hz}, np.array([1e-6])
    pairs = (designed(small_config, slow_decimation=n, **keys)[1:] for n in (1, 32))
    one, two = (np.angle(whole_T(machine, design.gains, angle)) for machine, design in pairs)
    assert two == pytest.approx(one, rel=1e-3)


@pytest.mark.parametrize(("delay", "samples"), [(0, 2), (7, 8), (8, 8), (100, 48), (3, 256)])
def test_block_means_are_those_of_the_full_rate_model(delay, samples):
    g, inputs = lag(0.98, delay), np.random.default_rng(0).normal(size=20)
    outputs = lfilter(np.append(0, g.b), g.a, np.repeat(inputs, samples))
    means = block_means(g, samples)
    np.testing.assert_allclose(
        lfilter(means.b, means.a, inputs), outputs.reshape(20, -1).mean(1), atol=1e-12
    )


def test_long_and_block_rate_filters_agree_with_their_taps():
    triangle = np.append(np.zeros(41), np.convolve(*np.full((2, 40), 1 / 40)))
    taps = np.convolve(triangle, np.r_[2, np.zeros(39), -1])
    path = Series(MeanAndHold(40), BlockRate(Filter(np.array([2.0, -1]), np.ones(1)), 40))
    lateness = np.arange(len(taps))
    waves = np.exp(-1j * np.outer(ANGLES, lateness))
    for each in (path, Filter(taps, np.ones(1))):
        np.testing.assert_allclose(each.over(ANGLES), waves @ taps, atol=1e-12)
        slopes = [each.slope(z) for z in np.exp(1j * ANGLES)]
        np.testing.assert_allclose(slopes, waves @ (-1j * lateness * taps), atol=1e-9)


def test_a_line_is_solved_on_the_loop_with_two_rates(small_config):
    keys = {"slow_decimation": 32, "mu": 0, "delay_samples": "{slow=40,fast=4}"}
    left = []
    for lines in ("[]", "[{hz=120,depth=0.9}]"):
        _, machine, design = designed(small_config, lines=lines, **keys)
        S = Loop.on(design.gains, machine).response(2 * np.pi * 120 / 1e4).S
        left.append(np.linalg.norm(S @ machine.response[:, -1]))
    assert left[1] / left[0] == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("lines", ["[146.4,478.6]", "[312]", "[50,676]"])
def test_lines_that_the_block_rate_folds_together_are_refused(small_config, lines):
    with pytest.raises(FofbError, match=r"\(625 Hz\) folds the line .* lower slow_decimation"):
        designed(small_config, lines=lines, slow_decimation=16)
    assert designed(small_config, lines=lines, slow_decimation=15)[2].gains.sections


def test_a_single_arrays_static_error_is_the_same_with_a_share_of_the_leak(small_config):
    keys = {"fast": "[]", "matrix_error": 0.1, "lines": "[50]"}
    (machine, one), (_, two) = (
        designed(small_config, slow_decimation=n, **keys)[1:] for n in (1, 16)
    )
    assert 0 < two.gains.leak_share < 0.1 and two.gains.leak_smoothing < 0.5
    wanted, found = (Loop.on(each.gains, machine).response(0.0).S for each in (one, two))
    assert np.linalg.norm(wanted, 2) > 0.3 and analyse(two.gains, machine).figures.stable
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "version"),
    [
        ({"delay_samples": "{slow=62,fast=62}", "discretisation": "zoh"}, 1),
        ({"delay_samples": "{slow=9,fast=3}", "fast": "[]"}, 1),
        ({"delay_samples": "{slow=3,fast=9}"}, 3),
        ({"delay_samples": 200}, 3),
        ({"slow_decimation": 8}, 3),
        ({"slow_decimation": 8, "fast": "[]", "lines": "[50]"}, 3),
    ],
)
def test_a_gain_file_has_the_earliest_version_that_holds_it(small_config, keys, version):
    gains, file = designed(small_config, **keys)[2].gains, io.BytesIO()
    write_gain_file(file, {"y": gains})
    assert np.load(io.BytesIO(file.getvalue()))["format_version"] == version
    assert read_gain_file(io.BytesIO(file.getvalue()))["y"].id == gains.id


def test_a_gain_file_of_version_3_opens_for_good():
    """Never regenerate the specimen."""
    with (Path(__file__).parent / "gains-3.npz").open("rb") as file:
        x, y = read_gain_file(file).values()
    assert (x.id, y.id) == ("3e40eb2eb958bc82", "37747fb6f9eebda0")
    assert (x.decimation, x.leak_smoothing, y.decimation) == (4, pytest.approx(1 / 64), 8)
    assert [len(f.b) for f in (y.slow.g, y.fast.g, y.fast.q)] == [101, 4, 116]
