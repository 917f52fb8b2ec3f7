"""The built-in rings: response matrices from tables of linear optics."""

import csv
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Self

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..errors import FofbError
from ..formats import Matrix

# Each ring's circumference in m, and its harmonic number. Together they give its RF frequency.
MODELS = {"model:diamond": (561.571, 936), "model:diamond2": (560.561, 934)}
LIGHT_M_PER_S = 299_792_458
KICK_MRAD_PER_AMP = 0.2  # typical of Diamond's correctors, and assumed for all


@dataclass(frozen=True, eq=False)
class BuiltInMatrix(Matrix):
    """A built-in matrix also knows its lattice's fast correctors and dispersion."""

    fast: Mask
    dispersion: Floats
    """Each BPM's move for a rise of the RF frequency, in µm/Hz."""

    def take(self, rows: Indices, columns: Indices) -> Self:
        part = super().take(rows, columns)
        return replace(part, fast=self.fast[columns], dispersion=self.dispersion[rows])


def built_in_matrices(name: str) -> dict[str, Matrix]:
    """Compute both planes' matrices in mm/A, at constant RF frequency.

    The slow correctors come first.
    """
    if name not in MODELS:
        raise FofbError(f"{name}: there is no such built-in ring: there are {' and '.join(MODELS)}")
    circumference_m, harmonic = MODELS[name]
    rf_hz = harmonic * LIGHT_M_PER_S / circumference_m
    table = files(__package__) / "optics" / f"{name.removeprefix('model:')}.csv"
    rows = list(csv.reader(table.read_text().splitlines()))

    def optics(plane: str, *kinds: str) -> Floats:
        """Return the beta function (m), phase (turns) and dispersion (m), as 3 x devices."""
        return np.array([r[2:] for r in rows if r[0] == plane and r[1] in kinds], float).T

    matrices: dict[str, Matrix] = {}
    for plane in "xy":
        compaction_m, tune, _ = optics(plane, "ring")[:, 0]
        bpm_beta, bpm_phase, bpm_dispersion = optics(plane, "bpm")
        beta, phase, dispersion = optics(plane, "slow", "fast")
        advance = 2 * np.pi * np.abs(np.subtract.outer(bpm_phase, phase))
        betatron = np.sqrt(np.outer(bpm_beta, beta)) * np.cos(advance - np.pi * tune)
        response = betatron / (2 * np.sin(np.pi * tune))
        response -= np.outer(bpm_dispersion, dispersion) / compaction_m
        fast = np.arange(len(beta)) >= optics(plane, "slow").shape[1]
        # A higher frequency shortens the orbit, and so lowers the energy.
        um_per_hz = -1e6 * bpm_dispersion * circumference_m / (compaction_m * rf_hz)
        matrices[plane] = BuiltInMatrix.of(
            response * KICK_MRAD_PER_AMP, "mm/A", fast=fast, dispersion=um_per_hz
        )
    return matrices
