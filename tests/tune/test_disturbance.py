import numpy as np
import pytest
import scipy.signal
from listening import heard, kicks, played
from rings import designed

from fofb_service.errors import FofbError
from fofb_service.tune import Disturbance, Segments, predict


@pytest.mark.parametrize(
    "keys", [{}, {"lines": "[50]", "fast_chamber_hz": 900, "delay_samples": 7.5}]
)
def test_the_loops_action_is_taken_out(small_config, keys):
    """One seed gives one disturbance, so the open ring shows what the closed one must find."""
    ring = designed(small_config, overrides=[kicks((50, 1, 3)), "emulator.offset_um=20"], **keys)
    opened, closed = heard(*ring, closed=False), heard(*ring)
    assert closed.recorded_ibm_um < 0.6 * opened.recorded_ibm_um
    assert np.linalg.norm(closed.spectra - opened.spectra) < 0.01 * np.linalg.norm(opened.spectra)


def fed(ring, readings, piece=777):
    config, machine, design = ring
    segments = Segments(design.gains.selection, 1e4, config.monitor)
    for start in range(0, len(readings), piece):
        part = readings[start : start + piece]
        segments.feed(part, np.zeros((len(part), 12)))
    return Disturbance.behind(segments, machine)


def test_its_power_is_welchs_and_a_lines_bins_have_its_frequency(small_config):
    t = np.arange(30_000)[:, None] / 1e4
    readings = np.random.default_rng(0).normal(1e6, 100, (30_000, 8)) + 900 * np.sin(
        2 * np.pi * 73.37 * t
    )
    disturbance = fed(designed(small_config), readings)
    density = scipy.signal.welch(readings / 1e3, 1e4, nperseg=10_000, axis=0)[1][1:1001]
    np.testing.assert_allclose(disturbance.power, density.mean(axis=1), rtol=1e-3)
    assert disturbance.recorded_ibm_um == pytest.approx(
        np.sqrt(density.sum(axis=0)).mean(), rel=1e-4
    )
    np.testing.assert_allclose(disturbance.hz[71:75], 73.37, atol=0.02)


def test_too_few_frames_or_a_still_bpm_is_refused(small_config):
    ring, readings = designed(small_config), np.random.default_rng(0).normal(0, 100, (20_000, 8))
    with pytest.raises(FofbError, match="at least 2 s"):
        fed(ring, readings[:-1])
    readings[:, 4] = 70
    with pytest.raises(FofbError, match="BPM 5 never changes"):
        fed(ring, readings)


def test_the_prediction_is_what_other_gains_then_do(small_config):
    overrides = [kicks((49.6, 1, 10))]
    config, machine, design = designed(small_config, overrides=overrides)
    other = designed(small_config, bandwidth_hz=60, lines='"20/10/0.8, 49.6"')[2].gains
    predicted, outcome = (
        predict(other, machine, heard(config, machine, design)),
        played(config, machine, other, 4.2),
    )
    density = scipy.signal.welch(outcome.bpm_nm[2000:] / 1e3, 1e4, nperseg=10_000, axis=0)[1]
    assert predicted.ibm_um == pytest.approx(np.sqrt(density[1:1001].sum(axis=0)).mean(), rel=0.05)
    fast_ma = np.sqrt(outcome.out_ua[2000:, 8:].var(axis=0).mean()) / 1e3
    assert predicted.efforts_ma[1] == pytest.approx(fast_ma, rel=0.1)
