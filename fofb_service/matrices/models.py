"""The built-in rings: response matrices from tables of linear optics."""

import csv
from importlib.resources import files

import numpy as np

from ..arrays import Floats
from ..errors import FofbError
from .matrix import Matrix

MODELS = ("model:diamond", "model:diamond2")
KICK_MRAD_PER_AMP = 0.2  # typical of Diamond's correctors, and assumed for all


def model_matrices(name: str) -> dict[str, Matrix]:
    """Both planes in mm/A, at constant RF frequency. The slow correctors come first."""
    if name not in MODELS:
        raise FofbError(f"there is no such built-in ring: there are {' and '.join(MODELS)}")
    table = files(__package__) / "optics" / f"{name.removeprefix('model:')}.csv"
    rows = list(csv.reader(table.read_text().splitlines()))

    def optics(plane: str, *kinds: str) -> Floats:
        """Beta (m), phase (turns) and dispersion (m), as 3 x devices."""
        return np.array([r[2:] for r in rows if r[0] == plane and r[1] in kinds], float).T

    matrices = {}
    for plane in "xy":
        compaction_m, tune, _ = optics(plane, "ring")[:, 0]
        bpm_beta, bpm_phase, bpm_dispersion = optics(plane, "bpm")
        beta, phase, dispersion = optics(plane, "slow", "fast")
        advance = 2 * np.pi * np.abs(np.subtract.outer(bpm_phase, phase))
        betatron = np.sqrt(np.outer(bpm_beta, beta)) * np.cos(advance - np.pi * tune)
        response = betatron / (2 * np.sin(np.pi * tune))
        response -= np.outer(bpm_dispersion, dispersion) / compaction_m
        fast = np.arange(len(beta)) >= optics(plane, "slow").shape[1]
        matrices[plane] = Matrix.of(response * KICK_MRAD_PER_AMP, "mm/A", fast=fast)
    return matrices
