import mmap
import signal

import numpy as np
import pytest
import scipy.signal
from rig import run, until
from rings import designed

from fofb_service.analysis import Loop
from fofb_service.emulator import closed_loop
from fofb_service.stream import StreamClient


class Tone:
    """A complex pattern over the BPMs, at one frequency."""

    def __init__(self, pattern_nm, hz):
        self.pattern, self.hz, self.now = pattern_nm, hz, 0

    def __call__(self, samples):
        self.phasor = np.exp(2j * np.pi * self.hz * (self.now + np.arange(samples)) / 1e4)
        self.now += samples
        return np.outer(self.phasor, self.pattern).real.astype(np.float32)


def textbook_sensitivity(machine, gains, table, hz):
    z, K, P = np.exp(2j * np.pi * hz / 1e4), gains.K.astype(float), gains.P.astype(float)
    fast = np.arange(len(K)) >= len(gains.slow.K)
    poles = np.exp(
        -2e-4 * np.pi * np.where(fast, table.fast_corrector_hz or 1, table.slow_corrector_hz)
    )
    plant = machine.block(gains.selection) * (1 - poles) / (z - poles) * z**-table.delay_samples
    model = P * np.where(fast, gains.fast.g(z), gains.slow.g(z)) / z
    Q, eye = np.where(fast, gains.fast.q(z), gains.slow.q(z))[:, None] * K, np.eye(len(P))
    return eye - plant @ Q @ np.linalg.inv(eye + (plant - model) @ Q)


@pytest.mark.parametrize("hz", [2, 20, 120, 290, 1500])
@pytest.mark.parametrize(
    ("name", "plane"), [("two-array", "y"), ("single-array", "x"), ("small", "y")]
)
def test_a_disturbance_is_attenuated_as_s_predicts(model_configs, small_config, name, plane, hz):
    path = small_config if name == "small" else model_configs / f"{name}.toml"
    config, machine, design = designed(path, plane)
    pattern = machine.response @ np.random.default_rng(hz).standard_normal(machine.shape[1])
    tone = Tone(pattern * 20_000 / np.abs(pattern).max(), hz)
    simulation, _ = closed_loop(config, plane, machine, design.gains, tone)
    simulation.run(20_003)
    bpms, table = design.gains.selection.bpms, config.planes[plane]
    orbit, _ = simulation.run(10_000)
    measured = orbit[:, bpms].T @ tone.phasor.conj() / 5000

    S = textbook_sensitivity(machine, design.gains, table, hz)
    predicted = S @ tone.pattern[bpms]
    # Amplitude and phase at every BPM at once: 1 % is 0.09 dB.
    assert np.linalg.norm(measured - predicted) < 0.01 * np.linalg.norm(predicted)
    ours = Loop.on(design.gains, machine).response(2 * np.pi * hz / 1e4).S
    np.testing.assert_allclose(ours, S, atol=1e-9)


def test_the_loop_recovers_from_a_long_saturation(model_config):
    config, machine, design = designed(model_config, output_limit_amps=0.0005, saturation_ms=0)
    pattern = machine.response @ np.random.default_rng(0).standard_normal(172)
    push = Tone(pattern * 60_000 / np.abs(pattern).max(), 0)
    simulation, dsp = closed_loop(config, "y", machine, design.gains, push)
    assert np.abs(simulation.run(20_000)[1][-1]).max() == 500
    push.pattern *= 0
    orbit = simulation.run(10_000)[0][:, design.gains.selection.bpms]
    assert dsp.port("y").status().trip is None
    assert np.abs(orbit[3000:]).max() < 0.02 * np.abs(orbit).max()


def test_the_disturbance_is_the_papers(model_config):
    config, machine, design = designed(model_config, overrides=["emulator.seed=3"])
    simulation, _ = closed_loop(config, "y", machine, None)
    um = np.vstack(
        [simulation.run(10_000)[0][::10, design.gains.selection.bpms] for _ in range(40)]
    )
    um = um / 1e3
    assert 0.7 < np.sqrt((um**2).mean()) < 1.4
    in_modes = ((um @ design.modes) ** 2).sum(axis=0)
    assert in_modes[:10].sum() > 0.9 * in_modes.sum()
    hz, density = scipy.signal.welch(um, 1000, nperseg=20_000, axis=0)
    for line in (0.2, 1, 20, 120):
        near, above = (density[np.abs(hz / f - 1) < 0.08].mean() for f in (line, 2.2 * line))
        assert near > 3 * above


def test_emulator_keys(small_config):
    def orbit(*overrides):
        config, machine, _ = designed(small_config, overrides=[f"emulator.{o}" for o in overrides])
        return closed_loop(config, "y", machine, None)[0].run(5000)[0]

    assert np.array_equal(orbit(), orbit())
    assert not np.array_equal(orbit(), orbit("seed=2"))
    assert orbit("vibration=0", "bpm_noise_um=2").std() == pytest.approx(2000, rel=0.02)
    static = orbit("vibration=0", "bpm_noise_um=0", "offset_um=50")
    assert np.abs(static).max() == 50_000 and not static.std(axis=0).any()
    np.testing.assert_allclose(
        orbit("vibration=3", "bpm_noise_um=0"), 3 * orbit("bpm_noise_um=0"), atol=2.1
    )


async def test_a_slow_host_says_so_and_drops_nothing(rig):
    await rig.start_emulator("sample_rate_hz=1e6", "planes.y.delay_samples=0")
    client = StreamClient("127.0.0.1", rig.stream_port, (1,), 1e6)
    runs = client.runs()
    await until(lambda: next(runs) and "too slow" in rig.emulator.log.read_text())
    frames = client.continuity.frames
    await until(lambda: next(runs) and client.continuity.frames > frames + 2000)
    runs.close()
    assert client.continuity.gaps == 0
    assert rig.stop(rig.emulator, signal.SIGINT) == 0


@pytest.mark.long
async def test_the_emulator_takes_nothing_that_is_not_its_own(rig, tmp_path):
    await rig.start_emulator()
    precious = tmp_path / "precious"
    precious.write_text("a shift's notes")
    for override, reason in [
        (f"dsp.window={rig.window}", "another emulator"),
        (f"dsp.window={precious}", "holds other data"),
        (f"dsp.window={tmp_path}", "not a plain file"),
        (f"dsp.window={tmp_path}/second", "cannot serve the stream"),
    ]:
        result = run("fofb", "emulate", *rig.arguments(override))
        assert result.returncode == 2 and reason in result.stderr
    assert precious.read_text() == "a shift's notes"


@pytest.mark.long
async def test_the_window_may_start_inside_its_file(rig, tmp_path):
    await rig.start("dsp.window_map=2", "dsp.window_offset=64")
    await rig.load()
    assert rig.window.read_bytes().index(b"FOFB") == 2 * mmap.PAGESIZE + 64
    (tmp_path / "precious").write_text("a shift's notes")
    result = run("fofb", "emulate", *rig.arguments(f"dsp.window={tmp_path}/precious"))
    assert "holds other data" in result.stderr
