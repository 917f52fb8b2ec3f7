"""The reference files, against the readings that come with them.

These files are not published. Each kind of fault in them also has a test in this folder on a file
that the test writes.
"""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
from reference_data import reference_file
from rig import fofb

from fofb_service.config import load_config
from fofb_service.formats import open_recording, read_matrices
from fofb_service.machine import load_machines
from fofb_service.monitor.recordings import ring_frames

# Where a file's matrix has a name of its own, and what `init` must be told.
NAMES = {"struct_field.mat": {"matrix": "setup.orm"}, "two_names.mat": {"x": "Rh", "y": "Rv"}}
UNSTATED = {
    "pyat_rf.npy": ["units=m/Hz"],
    "pyat_rf_sum.npy": ["units=m/Hz"],
    "one_plane_rf.txt": ["units=um/Hz"],
    "stacked_eta.npy": ["units=m/Hz", "rows=1-12"],
}
ANSWERS = {
    "--units": "--units=m/rad",
    "give --plane": "--plane=y",
    "--transpose": "--transpose",
    "--x-variable": "--x-variable=Rh --y-variable=Rv",
}


@pytest.fixture
def inputs():
    return reference_file("inputs")


@pytest.mark.long
def test_every_matrix_is_read_and_goes_through_init_and_analyse(inputs, tmp_path):
    tried = 0
    for name, expected in json.loads((inputs / "expected.json").read_text()).items():
        readings = {key: expected[key] for key in ("x", "y", "matrix") if key in expected}
        if not readings or name == "response.xlsx":
            continue
        turn = ["--transpose"] * (name == "transposed.csv")
        found = json.loads(fofb("inspect", inputs / name, "--json", *turn).stdout)
        for key, wanted in readings.items():
            got = found[NAMES.get(name, {}).get(key, key)]
            assert got["shape"] == wanted["shape"], name
            assert got["units"] == (None if name == "stacked_pysc.h5" else wanted["units"]), name
            for figure in ("norm", "condition"):
                assert got[figure] == pytest.approx(wanted[figure], rel=1e-5), name

        config, answers = tmp_path / f"{name}.toml", []
        while (result := fofb("init", inputs / name, "-o", config, *answers)).returncode:
            answers += next(a for ask, a in ANSWERS.items() if ask in result.stderr).split()
            assert len(answers) < 6, result.stderr
        config.write_text(re.sub(r"(?m)^# (.*NEEDED)", r"\1", config.read_text()))
        result = fofb("analyse", config, "--json")
        assert result.returncode == 0, (name, result)
        assert all(each["median_bandwidth_hz"] > 10 for each in json.loads(result.stdout).values())
        tried += 1
    assert tried == 23


def test_the_warnings_and_refusals(inputs, tmp_path, caplog):
    def init(name, *options):
        caplog.clear()
        assert fofb("init", inputs / name, "-o", tmp_path / name, *options).returncode == 0
        return (tmp_path / name).read_text()

    assert "is transposed" in fofb("inspect", inputs / "transposed.csv").stderr
    assert "save the matrix as CSV" in fofb("inspect", inputs / "response.xlsx").stderr
    assert "nested too deeply" in fofb("analyse", inputs / "deep.toml").stderr
    (found,) = json.loads(fofb("inspect", inputs / "dead_corrector.txt", "--json").stdout).values()
    assert (found["dead_correctors"], found["condition"]) == ([3], pytest.approx(2.56119))
    assert init("inverse.txt", "--plane=y", "--units=mm/A") and "far outnumber" in caplog.text
    assert init("mislabelled_units.mat") and "check that its units" in caplog.text
    assert float(re.search(r"mu = (\S+)", init("low_alpha.mat"))[1]) <= 0.2 and not caplog.text
    assert "[planes.y]" not in init("empty_plane.mat")
    text = init("stacked_rf.txt")
    assert 'rows = "9-16", columns = "5-9"' in text and "\ndispersion = { columns = 10" in text
    init("devices_a.mat")
    result = fofb("analyse", tmp_path / "devices_a.mat", "--plant", inputs / "devices_b.mat")
    assert result.returncode == 2 and "it lacks BPMx(" in result.stderr


def test_the_recordings(inputs, tmp_path):
    def spectra(name, *options):
        result = fofb(
            "spectra", inputs / name, "--resolution=10", *options, "-o", tmp_path / "o.npz"
        )
        assert result.returncode == 0, result.stderr
        return dict(np.load(tmp_path / "o.npz"))

    found = spectra("record.mat", "--rate=2000")
    assert found["frequency"][found["asd"][:, 0].argmax()] == pytest.approx(50)
    np.testing.assert_allclose(found["ibm"][-1], [0.70711, 1.41421, 2.12132], rtol=1e-3)
    for name, rate_hz in [("fa_capture.mat", 1000), ("fa_capture_one_id.mat", 10_000)]:
        data = scipy.io.loadmat(inputs / name)["data"].reshape(2, -1, 1000)[:, -3:]
        density = scipy.signal.welch(data.reshape(-1, 1000) * 1.0, rate_hz, nperseg=rate_hz // 10)[
            1
        ]
        np.testing.assert_allclose(spectra(name)["asd"], np.sqrt(density.T), rtol=1e-3)


@pytest.mark.long
def test_the_further_files(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(inputs / "more")
    expected, output = json.loads(Path("expected.json").read_text()), tmp_path / "o.npz"

    def x(config="ring.toml", *keys):
        return load_machines(load_config(Path(config), [f"planes.x.{key}" for key in keys]))["x"]

    for name, wanted in expected.items():
        for plane in {"x", "y"} & set(wanted):
            found = json.loads(fofb("inspect", name, "--json").stdout)
            got = found.get(plane) or found["matrix"]
            assert (got["shape"], got["units"]) == (wanted[plane]["shape"], wanted[plane]["units"])
            for figure in ("norm", "condition"):
                assert got[figure] == pytest.approx(wanted[plane][figure], rel=1e-5), name
        if "dispersion" in wanted:
            keys = [f"dispersion.file={name}", *(f"dispersion.{k}" for k in UNSTATED.get(name, ()))]
            np.testing.assert_allclose(
                x("ring.toml", *keys).dispersion, wanted["dispersion"]["values"]
            )
        if "rms" in wanted:
            rate = ["--rate=200"] * name.endswith(".mat")
            assert fofb("spectra", name, "-o", output, *rate).returncode == 0
            with np.load(output) as found:
                assert found["frequency"][found["asd"][:, 0].argmax()] == wanted["line_hz"]
                np.testing.assert_allclose(found["ibm"][-1], wanted["rms"], rtol=1e-3)
    np.testing.assert_allclose(x("negative_kick.toml").response, -0.2 * np.load("x.npy"))
    assert "with kick_urad_per_amp" in x("kick_in_rad.toml").doubts and x("braces.toml")
    tuned = fofb("tune", "ring.toml", "record_um.h5", "--plane=x", "--rate=10000", "--json")
    source = json.loads(tuned.stdout)["x"]["sources"][0]
    assert (round(source["hz"]), source["corrector"]) == (50, 3) and 0.1 < source["um"] < 10


@pytest.fixture
def third(inputs, monkeypatch):
    monkeypatch.chdir(inputs / "third")
    return json.loads(Path("expected.json").read_text())


def test_the_third_sets_matrices(third):
    readings = [
        (name, key, wanted)
        for name, expected in third.items()
        for key, wanted in expected.items()
        if isinstance(wanted, dict)
    ]
    assert len(readings) == 17
    for name, key, wanted in readings:
        found = json.loads(fofb("inspect", name, "--json").stdout)
        assert len(found) == sum(name == each[0] for each in readings), name
        got = next(iter(found.values())) if key == "matrix" else found[key]
        assert (got["shape"], got["units"]) == (wanted["shape"], wanted["units"]), name
        for figure in ("norm", "condition"):
            assert got[figure] == pytest.approx(wanted[figure], rel=2e-5), name
    (square,) = read_matrices(Path("octave_square.h5")).values()
    assert np.array_equal(square.values, np.load("octave_square_true.npy"))
    assert read_matrices(Path("wrapped_rmat.mat"))["y"].bpm_names[4] == "BPMy(2,2)"
    for variable in ("entry/instrument/orm", "entry/data/soft"):
        assert f"{variable}: 12 BPMs" in fofb("inspect", "linked.h5", "--variable", variable).stdout


def test_the_third_sets_messages(third, tmp_path, caplog):
    refusal = fofb("inspect", "unknown_filter.h5").stderr
    assert "compression filter 32008" in refusal and "damaged" not in refusal
    orbits = json.loads(fofb("inspect", "golden_orbit.mat", "--json").stdout)
    assert {each["kind"] for each in orbits.values()} == {third["golden_orbit.mat"]["kind"]}
    assert "dispersion" not in fofb("inspect", "golden_orbit.mat").stdout
    banded = fofb("inspect", "banded_inverse.txt").stdout
    assert "an inverse" in banded and "both planes" not in banded
    for command in (["init", "y_lacks_a_bpm.mat", "-o"], ["analyse"]):
        caplog.clear()
        assert fofb(*command, tmp_path / "a.toml").returncode == 0
        assert "y lacks BPM(2,2)" in caplog.text
    assert fofb("init", "slow.mat", "fast.mat", "-o", tmp_path / "b.toml").returncode == 0
    assert "holds both planes" in caplog.text and "fast_response" in caplog.text
    machine = load_machines(load_config(Path("two_arrays.toml")))["y"]
    assert np.flatnonzero(machine.dead_bpms).tolist() == [4] and "lacks BPMy(2,2)" in caplog.text


def test_the_third_sets_recordings(third, tmp_path, caplog):
    output = tmp_path / "o.npz"
    recordings = {name: wanted for name, wanted in third.items() if "rms" in wanted}
    assert len(recordings) == 7
    for name, wanted in recordings.items():
        with open_recording(Path(name)) as record:
            assert record.rate_hz == wanted.get("rate_hz"), name
            assert list(record.gaps) == wanted.get("gaps", []), name
        rate = ["--rate=1000"] * ("rate_hz" not in wanted)
        assert fofb("spectra", name, "-o", output, *rate).returncode == 0
        with np.load(output) as found:
            np.testing.assert_allclose(found["ibm"][-1], wanted["rms"], rtol=1e-3, err_msg=name)
    assert "only 4000 of its 16000 samples" in caplog.text
    spectra = fofb("spectra", "mml_record.mat", "--rate=10000", "-o", output)
    assert "12 channels, sampled at 10000 Hz, in mm" in spectra.stdout
    config = load_config(Path("ring_y.toml"))
    with open_recording(Path("mml_record.mat")) as record:
        pieces = ring_frames(record, config, "y", load_machines(config)["y"], np.arange(12))
        um = np.vstack([nm for _, nm, _ in pieces]).std(axis=0).mean() / 1000
    assert um == pytest.approx(third["mml_record.mat"]["mean_rms_um"], rel=0.01)
