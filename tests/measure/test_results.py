"""A result's file. Never regenerate the specimens in v*/: every later release must open them."""

import base64
import json
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from rig import fofb
from rings import designed

from fofb_service.errors import FofbError
from fofb_service.machine import load_machine
from fofb_service.measure import adopted, read_measurement, write_measurement

V1 = Path(__file__).parent / "v1"
RESPONSE, SENSITIVITY = V1 / "response.npz", V1 / "sensitivity.npz"
UNEQUAL = V1.with_name("v3") / "response.npz"
UNLIKE = V1.with_name("v2") / "response.npz"


def test_the_first_format_opens():
    plane, result = read_measurement(RESPONSE)
    dynamics = result.machine.dynamics
    assert (plane, result.machine.shape, result.excited.sum()) == ("y", (8, 12), 11)
    assert result.suspects == "corrector 2 reversed; corrector 10 dead; BPMs 3 and 4 swapped"
    assert dynamics.delay_samples == pytest.approx(10.4, abs=0.01)
    assert dynamics.named["fast"].corners_hz == pytest.approx([810], rel=0.01)
    assert result.dynamics_before.delay_samples == 9 and 0 < result.machine.matrix_error < 0.01

    plane, result = read_measurement(SENSITIVITY)
    assert (plane, result.mode, result.hz[0], result.hz[-1]) == ("y", 2, 2, 1000)
    assert 2 < result.db.max() < 5 and (result.error_db > 0).all()


def test_the_second_format_opens():
    plane, result = read_measurement(UNLIKE)
    assert (plane, result.suspects) == ("y", "corrector 2 slow; corrector 12 slow")
    assert result.corrector_hz[[1, 11]] == pytest.approx([86.1, 99.1], rel=0.01)
    at = np.array([0.3])
    assert result.machine.corrector_responses(at)[11, 0] == pytest.approx(
        0.1363 + 0.0954j, abs=1e-4
    )
    assert result.machine.bpm_responses(at)[2, 0] == pytest.approx(1.0237 + 0.1185j, abs=1e-4)
    assert len(result.gains_id) == 16 and result.peak_db == pytest.approx(13.14, abs=0.01)


def test_the_third_format_opens(small_config):
    plane, result = read_measurement(UNEQUAL)
    assert (plane, result.dynamics_before.delay_key) == ("y", {"slow": 40, "fast": 3})
    machine = adopted(designed(small_config, slow_decimation=4)[1], "y", UNEQUAL)
    assert machine.dynamics.delay_key == pytest.approx({"slow": 47.5, "fast": 3.6}, rel=0.05)
    assert machine.decimation == 4 and not machine.devices.base.shares_delay


def test_only_a_measurement_of_each_device_replaces_bandwidth_error(small_config):
    machine = designed(small_config, bandwidth_error=0.1)[1]
    old, new = (adopted(machine, "y", path) for path in (RESPONSE, UNLIKE))
    assert (old.bandwidth_error, old.devices) == (0.1, None)
    assert new.bandwidth_error == 0 and new.devices


@pytest.mark.parametrize("specimen", [RESPONSE, SENSITIVITY, UNLIKE, UNEQUAL])
def test_a_result_survives_its_file(specimen, tmp_path):
    plane, before = read_measurement(specimen)
    write_measurement(tmp_path / "again.npz", plane, before)
    after = read_measurement(tmp_path / "again.npz")[1]
    for field in fields(before):
        old, new = getattr(before, field.name), getattr(after, field.name)
        if field.name == "machine":
            old, new = (replace(machine, origin="").to_arrays() for machine in (old, new))
        np.testing.assert_equal(new, old)


def test_it_serves_as_a_response_with_its_units_known(small_config):
    small_config.write_text(
        small_config.read_text().replace('{ file = "y.npy", units = "mm/A" }', f'"{RESPONSE}"')
    )
    config = designed(small_config)[0]
    machine = load_machine("y", config.planes["y"], 1e4, for_hardware=True)
    measured = read_measurement(RESPONSE)[1].machine
    assert np.array_equal(machine.response, measured.response)
    assert np.array_equal(np.load(RESPONSE)["y"], measured.response)
    assert np.flatnonzero(machine.dead_correctors).tolist() == [9]


def test_as_a_plant_it_brings_its_dynamics_and_its_units(small_config, tmp_path):
    _, model, _ = designed(small_config)
    slower = model.with_dynamics(model.dynamics.with_delay(13))
    path = tmp_path / "measured.npz"
    write_measurement(path, "y", replace(read_measurement(RESPONSE)[1], machine=slower))
    np.save(tmp_path / "y.npy", model.response / 1e3)
    options = "analyse", small_config, "--json", "--set", "planes.y.response.units=m/A"
    options += "--set", "planes.y.mu=0.5e-6"
    own, other = (json.loads(fofb(*options, *more).stdout) for more in ([], ["--plant", path]))
    assert other["x"] == own["x"]
    assert other["y"]["stable"] and other["y"]["peak_db"] > own["y"]["peak_db"] + 1


def test_what_cannot_be_adopted(small_config, model_config, tmp_path):
    machine = designed(small_config)[1]
    whole = RESPONSE.read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[: len(whole) // 2])
    arrays = dict(np.load(RESPONSE))
    np.savez(tmp_path / "later.npz", **arrays | {"format_version": 4})
    np.savez(tmp_path / "lacking.npz", **{k: v for k, v in arrays.items() if k != "error"})
    for ring, plane, path, cause in [
        (machine, "x", RESPONSE, "of plane y, not x"),
        (machine, "y", SENSITIVITY, "holds a sensitivity"),
        (designed(model_config)[1], "y", RESPONSE, "8 x 12 at 10000 Hz, but this one is 173 x 172"),
        (machine, "y", tmp_path / "absent.npz", "cannot read"),
        (machine, "y", tmp_path / "y.npy", "not a measurement's file"),
        (machine, "y", tmp_path / "cut.npz", "damaged"),
        (machine, "y", tmp_path / "lacking.npz", "damaged or incomplete"),
        (machine, "y", tmp_path / "later.npz", "newer than this release"),
    ]:
        with pytest.raises(FofbError, match=cause):
            adopted(ring, plane, path)


@pytest.mark.long
def test_the_report(tmp_path):
    hostile, page = tmp_path / "<b>.npz", tmp_path / "page.html"
    result = read_measurement(RESPONSE)[1]
    write_measurement(hostile, "y", replace(result, suspects="BPM 1 dead [<script>]"))
    for path, pictures, words in [
        (hostile, 3, ["&lt;script&gt;", "10.40 samples", "Correctors 12 keep their old values"]),
        (UNLIKE, 3, ["corrector 12 slow", "Peak of S on this ring"]),
        (UNEQUAL, 3, ["the model had 40 samples (slow) and 3 samples (fast)"]),
        (SENSITIVITY, 1, ["Sensitivity of mode 2 in y"]),
    ]:
        assert fofb("report", path, "-o", page).returncode == 0
        text = page.read_text()
        images = [base64.b64decode(each) for each in re.findall(r'base64,([^"]+)', text)]
        assert [len(image) > 20_000 for image in images] == [True] * pictures
        assert all(each in text for each in words) and "<script>" not in text
    assert "is an input" in fofb("report", hostile, "-o", hostile).stderr
