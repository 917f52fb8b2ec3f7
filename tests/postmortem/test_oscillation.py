"""The search for an oscillation, on made-up orbits whose frequency and growth are known."""

import numpy as np
import pytest

from fofb_service.postmortem.oscillation import find_oscillation
from fofb_service.postmortem.traces import TRACE_POINTS, _thinned

RATE_HZ, BPMS = 1e4, 20
SECONDS = np.arange(-18_000, 1) / RATE_HZ
PATTERN = np.cos(1.3 * np.arange(BPMS))


def search(motion_um):
    """The orbit also has an offset, noise, and the mains in another shape."""
    rng = np.random.default_rng(1)
    mains = np.outer(np.sin(2 * np.pi * 50 * SECONDS), np.sin(np.arange(BPMS)))
    rest = 30 * rng.standard_normal(BPMS) + 0.1 * rng.standard_normal(mains.shape) + 0.5 * mains
    return find_oscillation(np.outer(motion_um, PATTERN) + rest, RATE_HZ, least_um=10)


@pytest.mark.parametrize(
    ("hz", "growth_s"), [(8, 0.3), (60, 0.05), (280, 0.004), (280, 0.5), (2200, 0.01), (4100, 0.02)]
)
def test_a_growing_mode_has_its_frequency_growth_and_shape(hz, growth_s):
    found = search(140 * np.exp(SECONDS / growth_s) * np.cos(2 * np.pi * hz * SECONDS))
    assert found.hz == pytest.approx(hz, rel=0.03)
    assert found.growth_s == pytest.approx(growth_s, rel=0.15)
    np.testing.assert_allclose(found.pattern, PATTERN, atol=0.02)


@pytest.mark.parametrize("start_s", [-9, -0.5, -0.06])
@pytest.mark.parametrize("hz", [60, 300, 3000])
def test_a_line_is_not_said_to_grow(hz, start_s):
    found = search(100 * (start_s < SECONDS) * np.sin(2 * np.pi * hz * (SECONDS - start_s)))
    assert found.hz == pytest.approx(hz, rel=0.03) and found.growth_s is None
    assert found.amplitude_um[-1] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    "motion_um",
    [
        0 * SECONDS,
        200 * (SECONDS > -0.0005),
        100 * SECONDS,
        200 * np.exp(SECONDS / 0.01),
        300 * np.exp(-np.abs(SECONDS + 1) / 0.002) * np.cos(2 * np.pi * 1300 * SECONDS),
    ],
    ids=["nothing", "a step", "a drift", "a runaway", "an earlier injection"],
)
def test_other_motion_is_no_oscillation(motion_um):
    assert search(motion_um) is None


@pytest.mark.parametrize("samples", [1, 300, 1001, 18_751])
def test_a_trace_keeps_a_spike_of_one_sample_in_its_place(samples):
    values = np.zeros(samples)
    values[samples // 3] = -7
    trace = _thinned(values)
    assert len(trace) == TRACE_POINTS and trace.min() == -7
    assert samples == 1 or trace.argmin() == pytest.approx(TRACE_POINTS / 3, abs=4)
