"""A gain set that has been through the gate, with all that went into it."""

from dataclasses import asdict, dataclass

import numpy as np

from ..analysis import Figures
from ..design import GainSet
from ..machine import RingPlane
from .settings import Settings


@dataclass(frozen=True, eq=False)
class GatedGains:
    gains: GainSet
    settings: Settings
    machine: RingPlane
    """The model that the gains were designed for."""
    parameters: dict[str, object]
    """The configuration's keys that shaped the gains, beside the settings."""
    conditions: dict[str, float | None]
    figures: Figures

    def summary(self) -> dict[str, object]:
        return self.conditions | asdict(self.figures)

    def matrix_change(self, other: RingPlane) -> float:
        """Return the relative Frobenius norm of the change in the block that this set uses."""
        selection = self.gains.selection
        before = self.machine.block(selection)
        after = np.nan_to_num(other.response[np.ix_(selection.bpms, selection.correctors)])
        return float(np.linalg.norm(after - before) / np.linalg.norm(before))
