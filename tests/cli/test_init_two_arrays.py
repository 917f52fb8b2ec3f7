"""`fofb init` with --fast, --rate and --delay writes a file that `analyse` passes unedited."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from reference_data import reference_file
from rig import fofb
from rings import random_matrix, write_middle_layer

from fofb_service.analysis.first_tuning import first_tuning
from fofb_service.config import load_config
from fofb_service.config.limits import Limits
from fofb_service.machine import load_machines, matrices_in

MODEL = {plane: matrix.values for plane, matrix in matrices_in("model:diamond").items()}
SLOW = {plane: values[::20, ::21] for plane, values in MODEL.items()}  # 9 x 9
FAST = {plane: values[::20, 7::45] / 10 for plane, values in MODEL.items()}  # 9 x 4
CONFIG = Path("fofb.toml")


@pytest.fixture(autouse=True)
def in_a_folder_with_a_pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_middle_layer("slow.mat", SLOW)
    write_middle_layer("fast.mat", FAST)


def passing(*arguments):
    """The configuration that `init` writes and its machines, once `analyse` has passed it."""
    written = fofb("init", *arguments)
    assert written.returncode == 0, written.stderr
    analysis = fofb("analyse", CONFIG)
    assert analysis.returncode == 0, analysis.stdout + analysis.stderr
    config = load_config(CONFIG)
    return config, load_machines(config)


def assert_is_the_pair(machines):
    assert list(machines) == ["x", "y"]
    for plane, machine in machines.items():
        assert np.allclose(machine.response, np.c_[SLOW[plane], FAST[plane]])
        assert machine.select()[0].fast.tolist() == [9, 10, 11, 12]


def save_named(file, values, rows):
    lines = [",".join([f"BPM{row}", *map(str, values[row])]) for row in rows]
    Path(file).write_text("# Units: mm/A\n" + "\n".join(lines))


@pytest.mark.parametrize(
    ("rate", "delay"), [(10_000, 9), (48_193.5, 3), (100_000, 10.5), (100_000, 62), (1000, 0)]
)
def test_a_middle_layer_pair_at_any_rate_and_delay(rate, delay):
    config, machines = passing("slow.mat", "--fast=fast.mat", f"--rate={rate}", f"--delay={delay}")
    assert_is_the_pair(machines)
    table, delay_s = config.planes["y"], (delay + 1) / rate
    assert (config.sample_rate_hz, table.delay_samples) == (rate, delay)
    assert 0.5 < 2 * np.pi * table.bandwidth_hz * delay_s < 1.2
    assert config.limits.delay_margin == pytest.approx(0.4 * (delay + 1))
    assert table.trip_samples == pytest.approx(0.5e-3 * rate, abs=0.5)


@pytest.mark.parametrize(
    ("rate", "slow", "fast"),
    [(48_193, 100, 3), pytest.param(10_000, 1000, 8.5, marks=pytest.mark.exhaustive)],
)
def test_each_array_may_have_its_own_delay(rate, slow, fast):
    options = "--fast=fast.mat", f"--rate={rate}", f"--delay={slow},{fast}", "--plane=y"
    config, machines = passing("slow.mat", *options)
    table = config.planes["y"]
    assert [array.dynamics.delay_samples for array in machines["y"].arrays] == [slow, fast]
    assert 0.5 < 2 * np.pi * table.bandwidth_hz * (fast + 1) / rate < 1.2
    assert table.slow_decimation == 1 and table.output_limit_amps.fast == 4.99


@pytest.mark.long
def test_two_arrays_that_are_too_much_for_one_core_get_two_rates():
    rng = np.random.default_rng(1)
    slow = random_matrix(rng, 60, 60)
    np.save("all.npy", np.c_[slow, slow @ rng.standard_normal((60, 30)) / 8])
    options = "all.npy", "--plane=y", "--units=mm/A", "--rate=1e5", "--delay=10"
    config, _ = passing(*options, "--fast=61-90")
    assert config.planes["y"].slow_decimation == 32 and config.dsp.cores > 1
    assert fofb("export", "--runtime", CONFIG, "-o", "firmware").returncode == 0
    CONFIG.unlink()
    assert passing(*options)[0].planes["y"].slow_decimation == 1


def test_stacked_text_in_angle_units_gets_a_calibration_and_a_warning(caplog):
    for name, planes in [("slow.txt", SLOW), ("fast.txt", FAST)]:
        np.savetxt(name, np.block([[planes["x"], 0 * planes["y"]], [0 * planes["x"], planes["y"]]]))
    config, machines = passing("slow.txt", "--fast=fast.txt", "--units=um/urad", "--rate=48000")
    for plane, machine in machines.items():
        mrad_per_amp = config.planes[plane].kick_urad_per_amp.slow / 1e3
        assert np.allclose(machine.response, mrad_per_amp * np.c_[SLOW[plane], FAST[plane]])
    assert "kick_urad_per_amp in fofb.toml is a stand-in" in caplog.text


def test_a_pair_of_stacked_files_whose_last_column_is_the_rf():
    rf = np.r_[matrices_in("model:diamond")["x"].dispersion[::20], np.zeros(9)]
    for name, planes in [("slow.txt.gz", SLOW), ("fast.txt", FAST)]:
        both = scipy.linalg.block_diag(planes["x"], planes["y"])
        np.savetxt(name, np.c_[both, rf], header="Units: mm/A; the last column is in um/Hz")
    machines = passing("slow.txt.gz", "--fast=fast.txt", "--rate=48193", "--delay=3")[1]
    assert_is_the_pair(machines)
    assert np.allclose(machines["x"].dispersion, rf[:9])


def test_numbers_for_each_plane():
    write_middle_layer("all.mat", {p: np.c_[SLOW[p], FAST[p]] for p in "xy"})
    _, machines = passing("all.mat", "--fast=10-13", "--fast=11,13", "--rate=1e5", "--delay=10")
    assert [m.select()[0].fast.tolist() for m in machines.values()] == [[9, 10, 11, 12], [10, 12]]


def test_four_arrays_of_one_file():
    np.savez("all.npz", a=SLOW["x"], b=SLOW["y"], c=1e3 * FAST["x"], d=1e3 * FAST["y"])
    slow = "all.npz", "--x-variable=a", "--y-variable=b", "--units=mm/A"
    assert_is_the_pair(
        passing(*slow, "--fast=all.npz", "--fast-variable=c,d", "--fast-units=um/A")[1]
    )


@pytest.mark.parametrize("fast_has_names", [True, False])
def test_every_file_gets_the_bpms_in_the_order_of_x(fast_has_names):
    order = [3, 0, 8, 1, 2, 7, 6, 5, 4]
    save_named("sx", SLOW["x"], range(9))
    save_named("sy", SLOW["y"], order)
    save_named("fx", FAST["x"], range(8, -1, -1))
    if fast_has_names:
        save_named("fy", FAST["y"], np.roll(order, 2))
    else:
        np.savetxt("fy", FAST["y"][order], header="Units: mm/A")
    assert_is_the_pair(passing("sx", "sy", "--fast=fx", "--fast=fy")[1])


def test_two_files_without_fast_say_how_they_are_taken(caplog):
    assert fofb("init", "slow.mat", "fast.mat").returncode == 0
    assert "only its y is taken" in caplog.text and "--fast" in caplog.text
    np.save("a.npy", SLOW["y"])
    np.save("b.npy", FAST["y"])
    said = fofb("init", "a.npy", "b.npy", "--units=mm/A", "-o", "b.toml").stdout
    assert "b.npy is taken as plane y" in said and "--fast" in said


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--rate=0", "--rate should be greater than or equal to 10"),
        ("--rate=nan", "--rate should be"),
        ("--delay=1001", "--delay should be less than or equal to 1000"),
        ("--delay=soon", "--delay takes a number of samples, or SLOW,FAST"),
        ("--delay=9,", "--delay takes a number"),
        ("--delay=9,5,3", "--delay takes a number"),
        ("--delay=nan,3", "--delay should be a finite number"),
        ("--delay=3,100 --fast=fast.mat", "the slow array's delay first"),
        ("--delay=100,3", "plane x has one array: give --fast"),
        ("--fast=", "--fast needs a matrix file"),
        ("--fast=5-2", "--fast: the range 5-2 runs backwards"),
        ("--fast=10", "fast names 10, but the matrix has only 9"),
        ("--fast=1-9", "no live slow corrector"),
        ("--fast=1 --fast=2 --fast=3", "or twice"),
        ("--fast=slow.mat", "the slow array's own matrix"),
        ("--fast=missing.mat", "missing.mat"),
        ("--fast=one.npy", "does not say which plane it is: give --plane, or a --fast for each"),
        ("--fast=one.npy --plane=y", "--fast-units mm/A"),
        ("--fast=2 --fast-units=mm/A", "--fast-units needs --fast with a matrix file"),
    ],
)
def test_mistakes_name_their_cause_and_write_nothing(options, complaint):
    np.save("one.npy", FAST["y"])
    result = fofb("init", "slow.mat", *options.split())
    assert result.returncode == 2 and complaint in result.stderr
    assert not CONFIG.exists()


def test_the_bandwidth_is_lowered_until_the_limits_are_met():
    config, machines = passing("slow.mat", "--fast=fast.mat", "--plane=y")
    table, stricter = config.planes["y"], ["analyse", CONFIG, "--set=limits.peak_db=3"]
    assert fofb(*stricter).returncode == 1
    found = first_tuning(machines["y"], table, Limits(peak_db=3.0))
    keys = found.tuning.model_dump(include={"bandwidth_hz", "slow_bandwidth_hz", "mu"})
    result = fofb(*stricter, "--json", *(f"--set=planes.y.{k}={v}" for k, v in keys.items()))
    assert json.loads(result.stdout)["y"]["peak_db"] <= 3 and not found.failures
    assert first_tuning(machines["y"], table, Limits(peak_db=0.1)).failures


@pytest.mark.long
def test_sirius():
    slow, fast = (
        reference_file(f"data/sirius_{n}") for n in ("sofb_respmat.txt.gz", "fofb_respmat.txt")
    )
    options = "--units=um/urad", "--rate=48193", "--delay=3", "--plane=y"
    selection = passing(slow, "--fast", fast, *options)[1]["y"].select()[0]
    assert (len(selection.bpms), len(selection.slow)) == (160, 160)
    assert selection.fast.min() >= 160 and len(selection.fast) > 70
