import json
import subprocess

import numpy as np
import pytest
from numpy_loop import made_up_vectors
from reference_data import reference_file
from rig import fofb
from rings import ROOT, bank_for, designed

from fofb_service.dsp import replay

GCC = ["gcc", "-std=c99", "-pedantic", "-Wall", "-Werror", "-O1"]


def through_the_sources(folder, plane, bpm_nm):
    build = folder.parent / f"build_{plane}"
    build.mkdir()
    (build / "fofb_config.h").write_text(f"#define XDIR ({int(plane == 'x')})\n")
    compile_ = [*GCC, f"-I{build}", f"-I{folder}"]
    for name in ("qs", "qf", "gs", "gf"):
        plain = build / f"{name}.plain"
        subprocess.run([*compile_, "-c", folder / f"DTF_{name}.c", "-o", plain], check=True)
        for worker in range(4):
            copy = ["objcopy", f"--prefix-symbols=w{worker}_", plain, build / f"{name}{worker}.o"]
            subprocess.run(copy, check=True)
    sources = [ROOT / "tests" / "dsp" / "export_driver.c", *build.glob("*.o")]
    subprocess.run([*compile_, *sources, "-lm", "-o", build / "driver"], check=True)
    output = subprocess.check_output([build / "driver"], input=bpm_nm.tobytes())
    return np.frombuffer(output, np.int32).reshape(len(bpm_nm), -1)


def vectors_of(ring, config, plane):
    """Return readings and their outputs: the published ones, or NumPy's for the built-in model."""
    if ring == "model-two-array":
        _, machine, design = designed(config, plane)
        return made_up_vectors(design.gains, machine.shape)
    with np.load(reference_file("data/diamond_two_array_2022.npz")) as vectors:
        return vectors[f"{plane}_bpm_nm"], vectors[f"{plane}_out_ua"]


@pytest.mark.parametrize("ring", ["diamond-two-array", "model-two-array"])
def test_the_sources_reproduce_the_test_vectors(config_of, tmp_path, ring):
    config, folder = config_of(ring), tmp_path / "gsvd"
    result = json.loads(fofb("export", config, "-o", folder, "--json").stdout)
    assert len(list(folder.iterdir())) == 12
    for plane in "xy":
        assert [result[plane][f"GSVD_N{n}"] for n in "YSF"] == [96, 96, 64]
        for path in [*folder.glob("DTF*"), *folder.glob(f"*_{plane}.h")]:
            assert result[plane]["id"] in path.read_text()
        bpm_nm, out_ua = vectors_of(ring, config, plane)
        assert np.abs(through_the_sources(folder, plane, bpm_nm) - out_ua).max() <= 1


@pytest.mark.parametrize("keys", [{"delay_samples": 0}, {"fast": "[]", "output_limit_amps": 0.004}])
def test_other_designs_run_as_the_runtime_runs_them(small_config, tmp_path, keys):
    overrides = [f"--set=planes.y.{key}={value}" for key, value in keys.items()]
    assert fofb("export", small_config, "-o", tmp_path / "gsvd", *overrides).returncode == 0
    frames = np.random.default_rng(0).integers(0, 30_000, (150, 8), np.int32)
    expected = replay(bank_for(*designed(small_config, **keys)))(frames)
    assert np.abs(expected).max() >= 4000
    assert np.abs(through_the_sources(tmp_path / "gsvd", "y", frames) - expected).max() <= 1


@pytest.mark.parametrize(
    "keys",
    [
        {"lines": "[50, 100]"},
        {"lines": "[50, 100]", "fast": "[]", "output_limit_amps": 0.02},
        {"lines": "[50, 100]", "fast_highpass_hz": 3, "delay_samples": 0},
    ],
)
def test_longer_filters_run_as_the_runtime_runs_them(small_config, tmp_path, keys):
    overrides = [f"--set=planes.y.{key}={value}" for key, value in keys.items()]
    assert fofb("export", small_config, "-o", tmp_path / "gsvd", *overrides).returncode == 0
    rng = np.random.default_rng(0)
    hum = np.sin(2 * np.pi * np.outer(np.arange(2000), [50, 100]) / 1e4) @ rng.normal(size=(2, 8))
    frames = (10_000 * hum + rng.normal(0, 100, hum.shape)).astype(np.int32)
    expected = replay(bank_for(*designed(small_config, **keys)))(frames)
    plain = replay(bank_for(*designed(small_config, **keys | {"lines": "[]"})))(frames)
    assert np.abs(expected - plain).max() > 1000
    assert (np.abs(expected).max() == 20_000) == ("output_limit_amps" in keys)
    assert np.abs(through_the_sources(tmp_path / "gsvd", "y", frames) - expected).max() <= 1


def test_each_array_keeps_its_own_clip(small_config, tmp_path):
    clips = "--set=planes.y.output_limit_amps={slow=0.004, fast=0.001}"
    assert fofb("export", small_config, "-o", tmp_path / "gsvd", clips).returncode == 0
    frames = np.random.default_rng(0).integers(0, 30_000, (150, 8), np.int32)
    peaks = np.abs(through_the_sources(tmp_path / "gsvd", "y", frames)).max(axis=0)
    assert (peaks[:8].max(), peaks[8:].max()) == (4000, 1000)


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        ("slow_decimation=4", "two rates (slow_decimation is 4)"),
        ("delay_samples={slow=30, fast=9}", "arrays whose delay_samples differ"),
        ("delay_samples=100", "a model that is delayed by more than 64 samples"),
    ],
)
def test_what_the_firmwares_filters_cannot_run_is_refused(small_config, tmp_path, key, reason):
    result = fofb("export", small_config, "-o", tmp_path / "gsvd", f"--set=planes.y.{key}")
    assert result.returncode == 2 and f"cannot run {reason}" in result.stderr
    assert not (tmp_path / "gsvd").exists()


def test_what_does_not_fit_or_pass_is_refused(model_configs, small_config, tmp_path):
    folder = tmp_path / "gsvd"
    result = fofb("export", model_configs / "single-array.toml", "-o", folder)
    assert result.returncode == 2
    assert "plane x has 173 BPMs, but the firmware has room for 128" in result.stderr
    result = fofb("export", small_config, "-o", folder, "--set", "limits.peak_db=1")
    assert result.returncode == 2 and "fails the gate" in result.stderr
    assert not folder.exists()


def test_gains_that_do_not_bear_the_matrix_error_are_refused(small_config, tmp_path, monkeypatch):
    monkeypatch.setattr("fofb_service.design.controller.leaky_gain", lambda K, *_: K)
    result = fofb(
        "export", small_config, "-o", tmp_path / "gsvd", "--set=planes.y.matrix_error=0.3"
    )
    assert result.returncode == 2 and "below matrix_error (30 %)" in result.stderr


@pytest.mark.parametrize(
    ("bpms", "slow", "reason"),
    [
        ("200-250", "380-432", "uses BPM 250, but the firmware's ring ends at BPM 173"),
        ("170-174", "1-20", "uses BPM 174"),
        ("170-173", "160-173", "uses corrector 173"),
        ("170-173", "160-172", None),
    ],
)
def test_devices_beyond_the_firmwares_ring_are_refused(tmp_path, caplog, bpms, slow, reason):
    config, folder = tmp_path / "big.toml", tmp_path / "gsvd"
    config.write_text(
        f'[planes.x]\nresponse = "model:diamond2"\nbpms = "{bpms}"\nslow = "{slow}"\nfast = []\n'
        "delay_samples = 9\nslow_corrector_hz = 500\nbandwidth_hz = 100\n"
    )
    result = fofb("export", config, "-o", folder)
    if reason:
        assert result.returncode == 2 and reason in result.stderr and not folder.exists()
    else:
        assert result.returncode == 0 and "the firmware's watchdog" in caplog.text


def test_a_firmware_that_is_set_otherwise_does_not_build(small_config, tmp_path):
    folder = tmp_path / "gsvd"
    arguments = "export", small_config, "-o", folder, "--set=planes.y.read_limit_um=80"
    printed = fofb(*arguments).stdout
    right = {"GSVD_CONTROL": 1, "IMC_CONTROL": 0, "MPC_CONTROL": 0, "NUMSLAVES": 4, "XDIR": 0}
    right |= {"GSVD_NY": 8, "GSVD_NS": 8, "GSVD_NF": 4, "ORBIT_LIMIT": 80_000}
    assert right.items() <= json.loads(fofb(*arguments, "--json").stdout)["y"].items()
    assert all(f"{macro} to {value}" in printed for macro, value in right.items())
    for text in [printed, *(path.read_text() for path in folder.iterdir())]:
        assert "v1.0.6-gamma" in text
    right |= {"TOT_NUM_BPM": 173, "TOT_NUM_CM": 172, "GSVD_NY_PAD": 128, "GSVD_NF_PAD": 64}

    def preprocess(**changes):
        """In the order in which the firmware's controller includes them."""
        macros = "".join(f"#define {name} ({value})\n" for name, value in (right | changes).items())
        (tmp_path / "fofb_config.h").write_text(macros)
        source = '#include "DTF_qs.h"\n#include "GSVD_gain_y.h"\nDTF_qs_LEN\n'
        command = ["gcc", "-E", "-P", "-Wundef", "-Werror", f"-I{tmp_path}", f"-I{folder}", "-"]
        return subprocess.run(command, input=source, capture_output=True, text=True)

    for macro, value in right.items():
        result = preprocess(**{macro: value + 2})
        assert result.returncode and f'#error "set {macro} ' in result.stderr
    for macros, rows in [({"SOC_C6678": 1}, 32), ({}, 128), ({"SOC_C6678": 1, "USE_IPC": 0}, 128)]:
        result = preprocess(**{"USE_IPC": 1} | macros)
        assert result.returncode == 0 and result.stdout.split()[-1] == f"({rows})"
