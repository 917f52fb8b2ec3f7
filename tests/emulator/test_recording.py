"""A recording drives the emulator, and `simulate` gives its motion as a share of the beam."""

import json
import threading

import numpy as np
import pytest
import scipy.signal
from rig import fofb
from rings import BPMS, CORRECTORS, designed

from fofb_service.emulator import closed_loop, emulate, recorded_motion, recording
from fofb_service.errors import FofbError

RATE_HZ = 10_000
SHAPES_NM = 1e3 * np.random.default_rng(0).standard_normal((3, BPMS))
BEAMLINES = """
[[beamlines]]
name = "I04"
bpms = [2, 3]
distances_m = [1.0, 3.0]
size_um = [100, 5]
divergence_urad = { y = 0.5 }

[[beamlines]]
name = "I05"
bpms = [7, 8]
distances_m = [2.0, 2.0]
"""


def lines_nm(samples, rate_hz=RATE_HZ):
    seconds = np.arange(samples) / rate_hz
    return np.sin(2 * np.pi * np.outer(seconds, [10, 70, 310]) + [1, 2, 3]) @ SHAPES_NM


@pytest.fixture
def file(small_config):
    return small_config.parent / "open.npy"


@pytest.fixture
def ring(small_config, file):
    def ring(*overrides, path=file):
        return designed(small_config, overrides=[f"emulator.y.recording={path}", *overrides])

    return ring


@pytest.fixture
def simulate(small_config, file):
    def simulate(*options, seconds=0.1):
        key = f"--set=emulator.y.recording={file}"
        return fofb("simulate", small_config, "--plane=y", f"--seconds={seconds}", key, *options)

    return simulate


def play_open(ring, *blocks):
    config, machine, _ = ring
    emulator, _ = closed_loop(config, "y", machine, None)
    beam_nm, bpm_nm, *_ = map(np.vstack, zip(*map(emulator.play, blocks), strict=True))
    return beam_nm, bpm_nm


def write_csv(path, names, values):
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="")
    return path


def test_it_plays_to_and_fro_without_its_static_orbit_or_more_noise(ring, file):
    moving = lines_nm(777) + np.arange(777)[:, None] * 30  # its ends are 23 µm apart
    np.save(file, moving + 3e6)
    beam_nm, bpm_nm = play_open(ring(), 7, 1000, 1993)
    expected = np.pad(moving - moving.mean(axis=0), ((0, 3000 - 777), (0, 0)), "reflect")
    assert np.abs(beam_nm - expected).max() < 0.01
    assert np.abs(bpm_nm - expected).max() < 0.51
    beam_nm, bpm_nm = play_open(ring("emulator.bpm_noise_um=0.1"), 3000)
    assert (bpm_nm - beam_nm).std() == pytest.approx(100, rel=0.05)


def test_the_jump_guard_sees_no_seam(simulate, file):
    drift_nm = np.outer(np.arange(1000) * 50, np.arange(BPMS) == 2)  # 50 µm, at one BPM
    np.save(file, lines_nm(1000) + drift_nm)
    result = json.loads(simulate("--json", "--set=planes.y.jump_um=10", seconds=0.5).stdout)["y"]
    assert (result["state"], result["masked"]) == ("Closed", [])


@pytest.mark.parametrize("rate_hz", [1000, 7300, 48_193, 100_000])
def test_another_rate_is_resampled(ring, file, rate_hz, caplog):
    recorded = lines_nm(rate_hz // 5, rate_hz)
    too_fast = np.sin(2 * np.pi * 9000 / rate_hz * np.arange(len(recorded))) * (rate_hz > 18_000)
    np.save(file, recorded + 1e3 * too_fast[:, None])
    beam_nm, _ = play_open(ring(f"emulator.y.recording.rate_hz={rate_hz}"), 1800)
    assert np.abs(beam_nm - lines_nm(1800))[200:].max() < 5  # of several thousand nm
    assert f"resampled from {rate_hz} Hz to 10000 Hz" in caplog.text


def test_the_rings_real_clock_is_played_sample_for_sample(ring, file):
    np.save(file, lines_nm(1000))
    beam_nm, _ = play_open(ring("emulator.y.recording.rate_hz=10072"), 1000)
    assert np.abs(beam_nm - lines_nm(1000)).max() < 0.01


def test_the_longest_stretch_is_played_and_bpms_are_found_by_number(ring, tmp_path, caplog):
    kept, order = np.r_[0:200, 300:800, 850:1000], [6, 0, 2, 1, 5, 4, 3]
    table = np.c_[kept / RATE_HZ, lines_nm(1000)[kept][:, order]]
    path = write_csv(tmp_path / "a.csv", ["time_s", *(f"y:bpm:{n + 1}" for n in order)], table)
    with pytest.raises(FofbError, match="lacks BPM 8"):
        play_open(ring(path=path), 1)
    beam_nm, bpm_nm = play_open(ring('planes.y.bpms="1-7"', path=path), 500)
    expected = lines_nm(800)[300:, :7]
    assert np.abs(beam_nm[:, :7] - (expected - expected.mean(axis=0))).max() < 0.01
    assert "samples 201 to 700 of 850" in caplog.text
    assert not beam_nm[:, 7].any() and bpm_nm[:, 7].std() > 50


def test_memory_is_bounded_by_the_run_and_by_the_limit(ring, file, monkeypatch, caplog):
    np.save(file, lines_nm(5000))
    config, machine, _ = ring()
    assert len(recorded_motion(config, "y", machine, 300).orbit_nm) == 300 and not caplog.text
    monkeypatch.setattr(recording, "MAX_BYTES", 4 * BPMS * 2000)
    assert len(recorded_motion(config, "y", machine).orbit_nm) == 2000
    assert "too long to hold" in caplog.text


def test_the_figures_agree_with_scipy(simulate, small_config, file, tmp_path):
    small_config.write_text(small_config.read_text() + BEAMLINES)
    recorded = lines_nm(25_000) + 100 * np.random.default_rng(1).standard_normal((25_000, BPMS))
    np.save(file, np.c_[recorded, np.full((25_000, CORRECTORS), 4e5)])  # a held loop
    sizes = np.array([9, 8, 7, 3, 5, 6, 7, 8])
    options = f"--set=planes.y.beam_size_um={sizes.tolist()}", "-o", tmp_path / "run.npz"
    result = json.loads(simulate(*options, "--json", seconds=2.5).stdout)["y"]

    def ibm_um(nm):
        density = scipy.signal.welch(nm[2500:], RATE_HZ, nperseg=RATE_HZ, axis=0)[1]
        return np.sqrt(density[1:1001].sum(axis=0)) / 1e3

    with np.load(tmp_path / "run.npz") as run:
        beam = run["y_beam"].astype(float)
    assert result["ibm_open_um"] == pytest.approx(ibm_um(recorded).mean(), rel=1e-4)
    assert result["ibm_um"] < result["ibm_open_um"]
    assert result["fraction"] == pytest.approx(100 * (ibm_um(beam) / sizes).max(), rel=1e-4)
    position = ibm_um(0.75 * beam[:, 1] + 0.25 * beam[:, 2])
    angle = ibm_um((beam[:, 2] - beam[:, 1]) / 4)
    expected = {"position": position, "angle": angle, "fraction": max(20 * position, 200 * angle)}
    assert result["beamlines"]["I04"] == pytest.approx(expected, rel=1e-4)
    assert result["beamlines"]["I05"]["fraction"] is None


def test_the_words_and_a_beamline_with_a_dead_bpm(simulate, small_config, file):
    np.save(file, lines_nm(1000))
    assert not {"fraction", "beamlines"} & set(json.loads(simulate("--json").stdout)["y"])
    small_config.write_text(small_config.read_text() + BEAMLINES)
    matrix = small_config.parent / "y.npy"
    np.save(matrix, np.load(matrix) * (np.arange(BPMS) < 7)[:, None])
    np.save(file, np.where(np.arange(BPMS) < 7, lines_nm(1000), np.nan))
    size = "--set=planes.y.beam_size_um=4"
    result, words = json.loads(simulate(size, "--json").stdout)["y"], simulate(size).stdout
    assert f"{result['fraction']:.3g} % of the beam's size" in words
    assert f"{result['beamlines']['I04']['fraction']:.3g} % of the beam, OVER its 10 %" in words
    assert "I05: not known" in words and result["beamlines"]["I05"]["position"] is None


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        (lines_nm(500)[:, :7], "has 7 channels, but it needs the ring's 8 BPMs"),
        (lines_nm(50), "has 50 samples without a gap"),
        (lines_nm(500) * (np.arange(BPMS) != 4), "the reading of BPM 5 never changes"),
        (lines_nm(500) * 1e9, "is it in nm?"),
        (np.r_[lines_nm(500), np.full((1, BPMS), np.nan)], "sample 501 of channel 1"),
        (np.c_[lines_nm(500), lines_nm(500), lines_nm(500)[:, :4]], "is not of the open loop"),
        (None, "open.npy"),
    ],
)
def test_a_recording_that_will_not_do_is_refused(simulate, file, values, complaint):
    if values is not None:
        np.save(file, values)
    result = simulate()
    assert result.returncode == 2
    assert "emulator.y.recording: " in result.stderr and complaint in result.stderr


def test_the_other_plane_an_absurd_rate_and_overwriting_are_refused(ring, simulate, file, tmp_path):
    path = write_csv(tmp_path / "x.csv", [f"x:bpm:{n + 1}" for n in range(BPMS)], lines_nm(200))
    with pytest.raises(FofbError, match="holds nothing of plane y"):
        play_open(ring(path=path), 1)
    np.save(file, lines_nm(200))
    assert "is at 1 Hz" in simulate("--set=emulator.y.recording.rate_hz=1").stderr
    assert "is an input of this command" in simulate("-o", file).stderr


def test_emulate_streams_it(ring, file, monkeypatch):
    np.save(file, lines_nm(1000))
    stop, blocks = threading.Event(), []

    def publish(_, block):
        blocks.append(block)
        stop.set()

    monkeypatch.setattr("fofb_service.stream.StreamServer.publish", publish)
    config = ring()[0]
    any_port = config.stream.model_copy(update={"port": 0})
    emulate(config.model_copy(update={"stream": any_port}), stop)
    readings = blocks[0].frames[:, 1 : 1 + BPMS, 1]
    assert np.abs(readings - lines_nm(len(readings))).max() < 0.51


@pytest.mark.long
async def test_the_ioc_runs_without_the_file(make_rig, small_config):
    rig = make_rig(small_config)
    await rig.start_emulator()
    await rig.start_ioc("emulator.y.recording=missing.npy")
    assert await rig.await_value("Y:STATE", "Open") == "Open"
