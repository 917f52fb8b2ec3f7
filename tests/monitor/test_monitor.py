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
