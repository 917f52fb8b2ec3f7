"""The currents that stay in correctors which a load has left out."""

import numpy as np

from ...arrays import Floats, Indices
from ...monitor import PlaneView
from ..context import PlaneContext
from .control import LoopControl

NOTICEABLE_UM = 1.0
"""A current that moves no BPM this far is within the beam's own motion, and raises no alarm."""


class LeftOutCurrents:
    """Such a current is no longer corrected. In a dead magnet, it strikes when that is repaired."""

    def __init__(self, plane: PlaneContext, loop: LoopControl, view: PlaneView) -> None:
        self._plane, self._loop, self._view = plane, loop, view
        response = np.nan_to_num(plane.machine.response, posinf=0, neginf=0)
        largest = np.abs(response).max(axis=0)
        self._um_per_ma: Floats = np.where(largest > 0, largest, np.median(largest))

    @property
    def correctors(self) -> Indices:
        dsp = self._plane.dsp
        if not (dsp.status and dsp.status.energised and dsp.bank and len(dsp.means_ua)):
            return np.zeros(0, np.intp)
        carrying = np.abs(dsp.means_ua) / 1e3 * self._um_per_ma >= NOTICEABLE_UM
        carrying[dsp.bank.gains.selection.correctors] = False
        return np.flatnonzero(carrying)

    @property
    def alarm(self) -> str | None:
        if not len(correctors := self.correctors):
            return None
        most_ma = np.abs(self._plane.dsp.means_ua[correctors]).max() / 1e3
        named = self._plane.machine.name_correctors(correctors)
        verb = "carries" if len(correctors) == 1 else "carry up to"
        return f"{named} {verb} {float(f'{most_ma:.2g}'):g} mA, though left out"
