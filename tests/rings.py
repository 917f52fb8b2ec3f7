"""Rings and designs for tests."""

from pathlib import Path

import numpy as np

from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.dsp import Bank, Protection

ROOT = Path(__file__).parent.parent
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


def designed(path, plane="y", **keys):
    """The configuration, ring and design, with these keys of the plane overridden."""
    general = keys.pop("overrides", [])
    config = load_config(path, [*general, *(f"planes.{plane}.{k}={v}" for k, v in keys.items())])
    return config, *design_plane(config, plane)


def bank_for(config, ring, design, plane="y", ramp_samples=0):
    protection = Protection.of(config.planes[plane], ring.shape[1], ramp_samples)
    return Bank(design.gains, np.zeros(ring.shape[0], np.int32), protection)
