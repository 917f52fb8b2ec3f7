import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from rig import fofb

from fofb_service.monitor import Welch, integrated_motion
from fofb_service.monitor.view import LogBins


def scipy_density(samples, length, rate_hz=1000):
    return scipy.signal.welch(samples.astype(float), rate_hz, nperseg=length, axis=0)[1].T


@given(st.integers(0, 2**32), st.integers(4, 301), st.integers(1, 20), st.data())
def test_any_pieces_give_scipys_welch(seed, length, channels, data):
    count = data.draw(st.integers(length, 5 * length))
    samples = np.random.default_rng(seed).normal(5, 1, (count, channels))
    welch = Welch(channels, 1000, length, dtype=np.float64)
    for i, j in pairwise([0, *sorted(data.draw(st.lists(st.integers(0, count)))), count]):
        welch.feed(samples[i:j])
    np.testing.assert_allclose(welch.density(), scipy_density(samples, length), 1e-8, 1e-18)


@given(st.integers(0, 2**32), st.integers(1, 30), st.sampled_from(["<i4", ">i4", "<i2", "<f4"]))
def test_chosen_columns_and_their_mixes_give_scipys_welch(seed, channels, dtype):
    rng = np.random.default_rng(seed)
    samples = rng.integers(-2000, 2000, (700, 40)).astype(dtype, rng.choice(["C", "F"]))
    columns, weights = rng.choice(40, channels), rng.normal(size=(3, channels))
    weights[1, 1:] = weights[2] = 0
    welch = Welch(columns, 1000, 200, mixes=3, dtype=np.float64)
    for mix, row in enumerate([weights[0], weights[1, :1]]):
        welch.set_mix(mix, row)
    welch.feed(samples)
    chosen, tiles = samples[:, columns], welch.tiles
    expected = scipy_density(np.c_[chosen, chosen @ weights.T], 200)
    np.testing.assert_allclose(welch.density(), expected, 1e-8)
    assert tiles.count == 700 and np.array_equal(tiles.total, chosen.sum(axis=0, dtype=float))
    assert np.array_equal([tiles.lowest, tiles.highest], [chosen.min(axis=0), chosen.max(axis=0)])


@pytest.mark.parametrize("later", [1, 2, 3, 5, 6, 11])
def test_a_mix_that_is_set_late_is_averaged_over_its_own_segments(later):
    """Three groups of two segments, and the mix changes half-way through a group."""
    samples = np.random.default_rng(0).normal(0, 1, (400 + 50 * later, 9))
    welch = Welch(9, 1000, 100, mixes=1, per_bucket=2, buckets=3, dtype=np.float64)
    welch.set_mix(0, np.full(9, 1e6))
    welch.feed(samples[:400])
    welch.set_mix(0, weights := np.arange(9.0))
    welch.feed(samples[400:])
    own = samples[-50 - 50 * min(later, welch.segments) :] @ weights[:, None]
    np.testing.assert_allclose(welch.density()[9:], scipy_density(own, 100), 1e-8)


def test_the_streams_whole_range_keeps_its_last_bit():
    noise = np.random.default_rng(0).integers(0, 3, (3000, 2))
    samples = (noise + np.array([-(2**31), 2**31 - 3])).astype(np.int32)
    unaligned = np.frombuffer(b"\0" + samples.tobytes(), np.int32, offset=1).reshape(-1, 2)
    welch = Welch(2, 1000, 100)
    welch.feed(unaligned)
    np.testing.assert_allclose(welch.density(), scipy_density(noise, 100), 1e-4)
    assert welch.tiles.highest.tolist() == [2 - 2**31, 2**31 - 1]


def test_samples_that_lack_a_column_are_refused():
    welch = Welch(np.array([0, 5]), 1000, 100)
    welch.feed(np.zeros((10, 6)))
    with pytest.raises(ValueError, match="10 samples of 5 columns"):
        welch.feed(np.zeros((10, 5)))


def test_the_average_slides_in_bounded_memory():
    samples = np.random.default_rng(0).integers(999_000, 1_001_000, (100_500, 40), np.int32)
    welch = Welch(40, 1000, 1000, per_bucket=2, buckets=10)
    welch.feed(samples[:20_500])
    tracemalloc.start()
    welch.feed(samples[20_500:])
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 20_000
    assert (welch.segments, welch.span) == (20, 10_500)
    np.testing.assert_allclose(welch.density(), scipy_density(samples[-10_500:], 1000), rtol=2e-2)
    np.testing.assert_allclose(
        welch.density()[:, 2:], scipy_density(samples[-10_500:], 1000)[:, 2:], rtol=1e-4
    )


def test_no_segment_crosses_a_gap():
    rng = np.random.default_rng(0)
    before, after = rng.normal(0, 1, (290, 2)), rng.normal(1e4, 1, (200, 2))
    welch = Welch(2, 1000, 100, dtype=np.float64)
    welch.feed(before)
    welch.gap()
    welch.feed(after)
    expected = (4 * scipy_density(before, 100) + 3 * scipy_density(after, 100)) / 7
    np.testing.assert_allclose(welch.density(), expected, rtol=1e-8)


def test_ibm_steps_up_to_a_tones_rms():
    welch = Welch(1, 1000, 1000)
    welch.feed(7 + 3 * np.sin(2 * np.pi * 50.3 * np.arange(8000) / 1000)[:, None])
    ibm = integrated_motion(welch.density(), 1.0)[0]
    assert ibm[0] == 0 and ibm[40] < 0.03
    assert ibm[60] == pytest.approx(3 / np.sqrt(2), rel=1e-3) == ibm[-1]


def test_log_bins_keep_a_flat_density_and_a_lines_power():
    bins = LogBins(np.arange(5001.0))
    assert len(bins.frequency) < 64 and bins.frequency[0] == 1
    np.testing.assert_allclose(bins.asd(np.full(5001, 3.0)), 3)
    line = np.zeros(5001)
    line[1200] = 10
    at = bins.asd(line).argmax()
    width = (bins.frequency[at + 1] - bins.frequency[at - 1]) / 2
    assert bins.asd(line)[at] ** 2 * width == pytest.approx(100, rel=0.03)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("dtype", "rtol"), [("<i4", 1e-4), (">f8", 1e-8), ("<f4", 1e-4)])
def test_fofb_spectra_agrees_with_scipy(tmp_path, order, dtype, rtol):
    samples = np.random.default_rng(0).normal(1e8, 1000, (400_000, 7)).astype(dtype, order)
    np.save(tmp_path / "in.npy", samples)
    options = "--rate", 1000, "--resolution", 0.5, "-o", tmp_path / "out.npz"
    assert fofb("spectra", tmp_path / "in.npy", *options).returncode == 0
    result, density = dict(np.load(tmp_path / "out.npz")), scipy_density(samples, 2000).T
    np.testing.assert_allclose(result["frequency"], np.arange(1001) / 2)
    np.testing.assert_allclose(result["asd"], np.sqrt(density), rtol)
    np.testing.assert_allclose(result["ibm"][1:], np.sqrt(density[1:].cumsum(axis=0) / 2), rtol)
