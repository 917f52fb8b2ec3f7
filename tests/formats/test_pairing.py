"""Matrices that must agree on their BPMs, and matrices that only look like two planes."""

from pathlib import Path

import numpy as np
import pytest
from rig import fofb
from rings import write_middle_layer

from fofb_service.config import load_config
from fofb_service.errors import FofbError
from fofb_service.formats import Matrix
from fofb_service.formats.matrices.planes import find_stacking
from fofb_service.machine import load_machines, matrices_in

MODEL = {plane: matrix.values for plane, matrix in matrices_in("model:diamond").items()}
X, Y, FAST = MODEL["x"][::20, ::41], MODEL["y"][::20, ::41], MODEL["y"][::20, 7::70]  # 9 BPMs
KEYS = "delay_samples = 9\nslow_corrector_hz = 700\nbandwidth_hz = 100\n"
FAST_KEYS = 'fast_response = "fast"\nfast_corrector_hz = 700\nslow_bandwidth_hz = 10\n'


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(file, values, rows, name="BPM{}"):
    lines = [",".join([name.format(row), *map(str, values[row])]) for row in rows]
    Path(file).write_text("# Units: mm/A\n" + "\n".join(lines))


def load(text):
    Path("c.toml").write_text(text)
    return load_machines(load_config(Path("c.toml")))


@pytest.mark.parametrize(
    ("x_lacks", "y_lacks", "warning"),
    [
        ([], [4], "y lacks BPM4, so BPM5 is row 6 of x but row 5 of y"),
        ([0], [], "x lacks BPM0, so BPM1 is row 1 of x but row 2 of y"),
        ([2], [6], "x lacks BPM2 and y lacks BPM6, so BPM3 is row 3 of x but row 4 of y"),
        ([], [8], None),
    ],
)
def test_planes_whose_rows_are_shifted_get_a_warning(caplog, x_lacks, y_lacks, warning):
    save("x", X, np.delete(range(9), x_lacks), "BPM{}:X")
    save("y", Y, np.delete(range(9), y_lacks), "BPM{}:Y")
    load("".join(f'[planes.{plane}]\nresponse = "{plane}"\n{KEYS}' for plane in "xy"))
    assert warning in caplog.text if warning else "lacks" not in caplog.text


def test_init_warns_of_shifted_rows_and_of_two_files_with_both_planes(caplog):
    save("x", X, range(9))
    save("y", Y, range(1, 9))
    assert fofb("init", "x", "y", "-o", "a.toml").returncode == 0
    assert "y lacks BPM0" in caplog.text and "holds both planes" not in caplog.text
    write_middle_layer("slow.mat", {"x": X, "y": Y})
    write_middle_layer("fast.mat", {"x": X[:, :3], "y": FAST})
    assert fofb("init", "slow.mat", "fast.mat", "-o", "b.toml").returncode == 0
    assert "fast.mat holds both planes" in caplog.text and "fast_response" in caplog.text


def test_the_fast_arrays_bpms_are_paired_by_name(caplog):
    config = f'[planes.y]\nresponse = "slow"\n{KEYS}{FAST_KEYS}'
    save("slow", Y, range(8))
    save("fast", FAST, [8, 7, 6, 5, 3, 2, 1, 0])
    machine, shared = load(config)["y"], [0, 1, 2, 3, 5, 6, 7]
    assert machine.select()[0].bpms.tolist() == shared
    assert np.array_equal(machine.response[shared], np.c_[Y, FAST][shared])
    assert "fast_response lacks BPM4" in caplog.text
    save("fast", FAST, range(9), "Q{}")
    with pytest.raises(FofbError, match=r"set planes\.y\.fast_response\.rows"):
        load(config)


def test_an_inverse_is_not_taken_for_two_planes_but_two_planes_are():
    rng, asked = np.random.default_rng(0), 0
    for _ in range(40):
        rows, columns = (np.sort(rng.choice(172, n, False)) for n in rng.integers(12, 60, 2))
        x, y = (MODEL[plane][np.ix_(rows, columns)] for plane in "xy")
        stacking = find_stacking(Matrix.of(np.linalg.pinv(y)))
        assert not (stacking and stacking.sure)
        asked += stacking is not None
        both = np.block([[x, 0 * y], [0 * x, y]])
        both += 0.02 * y.std() * rng.standard_normal(both.shape)
        stacking = find_stacking(Matrix.of(both))
        assert stacking.sure and stacking.rows["x"].tolist() == list(range(len(rows)))
    assert asked <= 2  # the inverse of a few scattered devices may be too full to tell


@pytest.mark.parametrize("plane", "xy")
@pytest.mark.parametrize(("bpm_step", "corrector_step"), [(1, 1), (1, 3), (4, 2), (7, 2)])
def test_an_inverse_with_very_empty_corners_is_one_plane(plane, bpm_step, corrector_step):
    inverse = np.linalg.pinv(MODEL[plane][::bpm_step, ::corrector_step])
    assert find_stacking(Matrix.of(inverse)) is None
