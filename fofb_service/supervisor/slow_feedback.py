"""What one plane shares with the slow feedback beside it."""

import numpy as np

from ..arrays import Floats, Int32s
from ..errors import FofbError
from ..machine import Machine, Selection
from ..monitor import PlaneView
from .plane_context import PlaneContext

WEAKEST_MODE = 0.02
"""Of the strongest. Weaker modes are slow to settle and ill measured, so they count for less."""


def rf_weights(machine: Machine, selection: Selection, dispersion: Floats) -> Floats:
    """Hz/A for every corrector: the least-squares fit of the dispersive pattern to the currents.

    It goes by the orbit that the currents make at the controlled BPMs, so any magnets may carry the
    pattern. It is scaled to be exact for the currents that the slow array gives an RF error.
    """
    R = np.nan_to_num(machine.response[selection.bpms], posinf=0, neginf=0)
    eta = dispersion[selection.bpms] / 1e3  # mm/Hz
    if not np.isfinite(eta).all() or not eta.any():
        raise FofbError("the controlled BPMs have no dispersion")

    def pattern(response: Floats, weakest: float) -> Floats:
        gram = response @ response.T
        floor = weakest**2 * np.linalg.eigvalsh(gram)[-1]
        return np.asarray(response.T @ np.linalg.solve(gram + floor * np.eye(len(gram)), eta))

    weights = pattern(R, WEAKEST_MODE)
    return np.asarray(weights / (weights[selection.slow] @ pattern(R[:, selection.slow], 1e-6)))


class SlowFeedback:
    def __init__(self, plane: PlaneContext, view: PlaneView) -> None:
        self._dsp, self._machine, self._view = plane.dsp, plane.machine, view
        self._rf_weights: tuple[object, Floats] | None = None
        self._boot: int | None = None
        self.setpoints_ua: Int32s = np.zeros(plane.machine.shape[1], np.int32)
        """The slow feedback's current in each magnet."""

    @property
    def mean_amps(self) -> Floats:
        """What the loop adds to each magnet. With layout 1, it comes from the stream."""
        port, status = self._dsp.online()
        if port.layout > 1:
            return -port.mean_outputs_ua / 1e6
        if not status.energised:
            return np.zeros(len(self.setpoints_ua))
        view = self._view
        if not view.fresh or len(view.spectra.correctors.devices) != len(self.setpoints_ua):
            raise FofbError("with window layout 1, the means need every corrector on the stream")
        return -view.spectra.correctors.mean / 1e6

    @property
    def rf_step_hz(self) -> float:
        """The change of RF frequency that would take the dispersive pattern off the magnets.

        It counts the setpoints too, so it stays the same while currents are handed over.
        """
        amps, machine = self.setpoints_ua / 1e6 + self.mean_amps, self._view.machine
        dispersion = self._machine.dispersion if machine.dispersion is None else machine.dispersion
        if dispersion is None:
            raise FofbError("the plane has no `dispersion`")
        key = machine, self._view.selection
        if self._rf_weights is None or self._rf_weights[0] != key:
            self._rf_weights = key, rf_weights(*key, dispersion)
        return float(self._rf_weights[1] @ amps)

    async def set_setpoints(self, amps: Floats) -> None:
        """Passes the queue of commands, as the slow feedback must not wait behind a ramp."""
        port, _ = self._dsp.online()
        port.setpoints_ua = self.setpoints_ua = np.rint(1e6 * amps).astype(np.int32)

    def adopt(self) -> None:
        """Take the setpoints from a DSP that has kept them, or give them to one that restarted."""
        port, status = self._dsp.online()
        if status.boot == self._boot:
            return
        if self._boot is None or status.gains_id:
            self.setpoints_ua = port.setpoints_ua
        else:
            port.setpoints_ua = self.setpoints_ua
        self._boot = status.boot
