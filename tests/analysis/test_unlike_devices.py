"""The gate on rings whose devices differ, against the block diagram and the emulator."""

from dataclasses import replace

import numpy as np
import pytest
from rings import designed

from fofb_service.analysis import analyse, failures, is_stable
from fofb_service.analysis.trials import gain_errors
from fofb_service.design import design
from fofb_service.dsp import Protection
from fofb_service.emulator import closed_loop, simulate, true_machine


def sensitivity(gains, plant, angle):
    """(I + P C)⁻¹, with C the controller of the block diagram."""
    z, K, P = np.exp(1j * angle), gains.K.astype(float), gains.P.astype(float)
    fast, eye = np.arange(len(K)) >= len(gains.slow.K), np.eye(len(P))
    Q = np.where(fast, gains.fast.q(z), gains.slow.q(z))[:, None] * K
    model = P * np.where(fast, gains.fast.g(z), gains.slow.g(z)) / z
    return np.linalg.inv(eye + plant @ Q @ np.linalg.inv(eye - model @ Q))


def plant_of(machine, angle):
    at = np.array([angle])
    return machine.bpm_responses(at) * machine.response * machine.corrector_responses(at).T


def dense_peak_db(gains, plant):
    angles = np.geomspace(1e-3, 3, 400)
    return 20 * np.log10(max(np.linalg.norm(sensitivity(gains, plant(a), a), 2) for a in angles))


@pytest.fixture
def real(small_config):
    keys = "emulator.realism=true", "emulator.thick_share=0.2"
    config, machine, result = designed(small_config, overrides=keys)
    return config, machine, result.gains, true_machine(config, "y", machine)


def test_the_peak_is_the_block_diagrams_and_the_emulators(real):
    config, machine, gains, true = real
    figures = analyse(gains, true).figures
    expected = dense_peak_db(gains, lambda angle: plant_of(true, angle))
    assert figures.peak_db == pytest.approx(expected, abs=0.02)
    assert figures.peak_db > analyse(gains, machine).figures.peak_db + 0.5

    angle, pattern = 2 * np.pi / 50, 1e4 * np.cos(np.arange(8.0))
    wave = np.outer(np.cos(angle * np.arange(20_000)), pattern)
    readings = closed_loop(config, "y", machine, gains, lambda _: wave)[0].run(20_000)[0]
    seen = np.fft.rfft(readings[-1000:], axis=0)[20] / 500
    entering = true.bpm_responses(np.array([angle]))[:, 0] * pattern
    np.testing.assert_allclose(
        seen, sensitivity(gains, plant_of(true, angle), angle) @ entering, atol=10
    )


def test_the_margins_are_where_the_loop_goes_unstable(real):
    _, _, gains, true = real
    f = analyse(gains, true).figures
    for share, stable in [(0.97, True), (1.03, False)]:
        stronger = replace(true, response=true.response * f.gain_margin * share)
        assert is_stable(gains, stronger) == stable
    for added, stable in [
        (np.floor(f.delay_margin - 0.1), True),
        (np.ceil(f.delay_margin + 0.1), False),
    ]:
        later = replace(true.devices, delays=true.devices.delays + int(added))
        assert is_stable(gains, replace(true, devices=later)) == stable


def test_the_robust_peak_allows_for_bandwidths(small_config):
    _, machine, result = designed(small_config)
    poles, peaks = np.exp(-2e-4 * np.pi * np.where(machine.fast, 900, 300)), []
    for errors in gain_errors(12, seed=3):
        own = poles ** np.exp(0.3 * errors)

        def plant(angle, own=own):
            delay = np.exp(-1j * angle)
            return machine.response * (1 - own) * delay**10 / (1 - own * delay)

        peaks.append(dense_peak_db(result.gains, plant))
    figures = analyse(result.gains, replace(machine, bandwidth_error=0.3)).figures
    assert figures.robust_peak_db == pytest.approx(max(peaks), abs=0.05)
    assert figures.robust_peak_db > figures.peak_db + 0.2


@pytest.mark.long
@pytest.mark.parametrize("arrays", ["two-array", "single-array"])
def test_the_loop_keeps_off_the_energy_oscillation(model_configs, arrays):
    keys = ["planes.x.dispersion=model:diamond", "emulator.seed=1"]
    config, machine, plain = designed(model_configs / f"{arrays}.toml", "x", overrides=keys)
    table, settings = config.planes["x"], config.emulator
    told = replace(machine, synchrotron_hz=2500.0)
    careful = design(told, table).gains
    for gains, refused in [(plain.gains, True), (careful, False)]:
        reasons = failures(analyse(gains, told, margins=False).figures, config.limits)
        assert ["energy oscillation" in each for each in reasons] == [True] * refused

    def ring(hz):
        other = settings.model_copy(update={"synchrotron_hz": hz})
        return true_machine(config.model_copy(update={"emulator": other}), "x", machine)

    def run(gains, true):
        return simulate(gains, true, settings, Protection.of(table, true, 0), 1.5, plane="x")

    rings = [ring(hz) for hz in (2300.0, 2550.0, 2750.0)]
    lost = [true for true in rings if not is_stable(plain.gains, true)]
    assert lost and all(is_stable(careful, true) for true in rings)
    usual = run(plain.gains, machine).ibm_um
    assert run(plain.gains, lost[0]).worst_um > 10
    kept = run(careful, lost[0])
    assert kept.worst_um < 5 and kept.ibm_um < 1.03 * usual
