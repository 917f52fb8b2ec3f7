"""Rings and designs for tests."""

import atexit
import functools
import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io

from fofb_service.analysis import Controller, Loop, Plant
from fofb_service.cli.gains import design_plane
from fofb_service.config import format_numbers, load_config
from fofb_service.dsp import Bank, Protection
from fofb_service.machine import matrices_in

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
BPMS, CORRECTORS = 8, 12

SMALL_PLANE = """
[planes.{plane}]
response = {{ file = "{plane}.npy", units = "mm/A" }}
fast = "9-12"
delay_samples = 9
slow_corrector_hz = 300
fast_corrector_hz = 900
bandwidth_hz = 150
slow_bandwidth_hz = 20
mu = 0.5
"""
MODEL_PLANE = """
[planes.{plane}]
response = "GoldenBPMResp.mat"
delay_samples = 9
slow_corrector_hz = {hz}
bandwidth_hz = 176
"""


def random_matrix(rng, rows, columns, condition=20.0, norm=20.0):
    rank = min(rows, columns)
    left = np.linalg.qr(rng.standard_normal((rows, rank)))[0]
    right = np.linalg.qr(rng.standard_normal((columns, rank)))[0]
    return (left * np.geomspace(norm, norm / condition, rank)) @ right.T


def write_small_config(folder):
    """Eight BPMs, eight slow correctors and four fast ones, in both planes."""
    rng = np.random.default_rng(1)
    text = "[stream]\ncorrector_first_id = 100\n[emulator]\nseed = 1\n"
    for plane in "xy":
        slow, fast = random_matrix(rng, BPMS, 8), rng.standard_normal((BPMS, 4))
        np.save(folder / f"{plane}.npy", np.hstack([slow, slow @ fast / 2]))
        text += SMALL_PLANE.format(plane=plane)
    (folder / "small.toml").write_text(text)
    return folder / "small.toml"


def paper_devices():
    """96 BPMs, 96 slow correctors and 64 fast ones, as in the paper, evenly round Diamond."""
    slow = np.linspace(1, 172, 96).round().astype(int)
    rest = np.setdiff1d(np.arange(1, 173), slow)
    fast = rest[np.linspace(0, len(rest) - 1, 64).round().astype(int)]
    devices = {"bpms": slow + (slow > 76), "slow": slow, "fast": fast}
    return {key: format_numbers(numbers) for key, numbers in devices.items()}


def write_middle_layer(path, planes):
    """A MATLAB Middle Layer file of the matrices `x` and `y`, with seven devices in a sector."""

    def family(name, count):
        return {"FamilyName": name, "DeviceList": np.c_[np.divmod(np.arange(count), 7)] + 1.0}

    rmat = np.zeros((2, 2), [(f, object) for f in ("Data", "Monitor", "Actuator", "UnitsString")])
    for row, column in np.ndindex(2, 2):
        data = planes["xy"[row]] * (row == column)
        bpms, correctors = data.shape
        families = family(f"BPM{'xy'[row]}", bpms), family(f"{'HV'[column]}CM", correctors)
        rmat[row, column] = data, *families, "mm/A"
    scipy.io.savemat(path, {"Rmat": rmat})


def write_model_configs(folder):
    """The built-in Diamond as a site would have it: a file with names, for one array or two."""
    planes = {plane: matrix.values for plane, matrix in matrices_in("model:diamond").items()}
    write_middle_layer(folder / "GoldenBPMResp.mat", planes)
    texts = dict.fromkeys(("single-array", "two-array"), "[stream]\ncorrector_first_id = 257\n")
    devices = "".join(f'{key} = "{numbers}"\n' for key, numbers in paper_devices().items())
    for plane, hz in [("x", 500), ("y", 700)]:
        table = MODEL_PLANE.format(plane=plane, hz=hz)
        texts["single-array"] += table
        texts["two-array"] += f"{table}{devices}fast_corrector_hz = {hz}\nslow_bandwidth_hz = 10\n"
    for name, text in texts.items():
        (folder / f"{name}.toml").write_text(text)
    return folder


@functools.cache
def _scratch_folder():
    folder = tempfile.mkdtemp(prefix="fofb-rings-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def at_one_rate(path):
    """A copy of a built-in model's configuration, with one rate and one core, as was released."""
    copy = _scratch_folder() / path.name
    copy.write_text(re.sub(r"(?m)^(cores|slow_decimation) = .*\n", "", path.read_text()))
    return copy


def designed(path, plane="y", **keys):
    """The configuration, machine and design, with these keys of the plane overridden."""
    general = keys.pop("overrides", [])
    config = load_config(path, [*general, *(f"planes.{plane}.{k}={v}" for k, v in keys.items())])
    return config, *design_plane(config, plane)


def with_arrays(gains, slow=None, fast=None):
    """The gains with these fields of each array replaced."""
    arrays = replace(gains.slow, **slow or {}), replace(gains.fast, **fast or {})
    return replace(gains, arrays=arrays)


def loop_with(gains, R, lags):
    """The loop of these gains on a plant with this matrix, and these filters for its arrays."""
    return Loop(Plant(R, tuple(lags), gains.selection.counts), Controller.of(gains))


def bank_for(config, machine, design, plane="y", ramp_samples=0):
    protection = Protection.of(config.planes[plane], machine, ramp_samples)
    return Bank(design.gains, np.zeros(machine.shape[0], np.int32), protection)


def small_lattice_matrix():
    """24 x 24 in mm/A, of a ring with a tune of 3.23 whose correctors lie just after its BPMs."""
    rng = np.random.default_rng(1)
    phases = 2 * np.pi * 3.23 * (np.arange(24) + rng.uniform(0, 0.5, 24)) / 24
    return 2 * np.cos(np.abs(phases[:, None] - phases - 0.2) - np.pi * 3.23)
