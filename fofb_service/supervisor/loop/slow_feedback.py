"""Exchanges setpoints, mean currents and the RF step with the slow feedback beside one plane."""

import numpy as np

from ...arrays import Floats, Int32s
from ...dsp import PlanePort
from ...dsp.link import LinkError
from ...errors import FofbError
from ...machine import RingPlane, Selection
from ...store import Kept
from ..context import PlaneContext
from ..operation import Operation, Resource

WEAKEST_MODE = 0.02
"""The singular value, as a fraction of the largest, below which a mode gets less weight in the RF
step. Weaker modes are slow to settle and poorly measured."""


def rf_weights(machine: RingPlane, selection: Selection, dispersion: Floats) -> Floats:
    """Return each corrector's weight in the RF step, in Hz/A.

    The weights are the least-squares fit of the dispersive pattern to the currents.

    It goes by the orbit that the currents make at the controlled BPMs, so any magnets may carry the
    pattern. It is scaled to be exact for the currents that the slow array gives an RF error.
    """
    R = machine.known_response[selection.bpms]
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
    def __init__(self, plane: PlaneContext) -> None:
        self._dsp, self._machine, self._view = plane.dsp, plane.machine, plane.view
        self._rf_weights: tuple[object, Floats] | None = None
        self._boot: int | None = None
        self._wipes = 0
        self._told_ua: Int32s = np.zeros(plane.machine.shape[1], np.int32)
        self._writing, self._in_step = Resource(), True
        self._told_boot: Kept[int | None] = plane.keep("setpoints_boot", None, int)
        """The boot number of the last DSP that was given a slow feedback's currents."""
        self._lost = False

    @property
    def setpoints_ua(self) -> Int32s:
        """Return the slow feedback's current in each magnet."""
        status = self._dsp.status
        from_firmware = status and status.own_setpoints and not self._dsp.mismatch
        return self._dsp.setpoints_ua if from_firmware else self._told_ua

    @property
    def setpoints_amps(self) -> Floats:
        """Return the slow feedback's currents in A. Raises if a restart has lost them."""
        if self._boot is None:
            known = self._told_boot.value is None
        else:
            known = not self._lost or self.setpoints_ua is not self._told_ua
        if not known:
            raise FofbError("the setpoints were lost in a restart, and have not been written since")
        return self.setpoints_ua / 1e6

    @property
    def mean_amps(self) -> Floats:
        """Return the mean current in A that the loop adds to each magnet.

        If the firmware gives no means, they come from the stream.
        """
        port, status = self._dsp.online()
        if port.can.mean_outputs:
            return -self._dsp.means_ua / 1e6
        if not status.energised:
            return np.zeros(len(self.setpoints_ua))
        view = self._view
        if not view.fresh or len(view.spectra.correctors.devices) != len(self.setpoints_ua):
            raise FofbError("with this firmware, the means need every corrector on the stream")
        return -view.spectra.correctors.mean / 1e6

    @property
    def rf_step_hz(self) -> float:
        """Return the change of RF frequency that would take the dispersive pattern off the magnets.

        It counts the setpoints too, so it stays the same while currents are handed over.
        """
        amps, machine = self.setpoints_amps + self.mean_amps, self._view.machine
        dispersion = self._machine.dispersion if machine.dispersion is None else machine.dispersion
        if dispersion is None:
            raise FofbError("the plane has no `dispersion`")
        key = machine, self._view.selection
        if self._rf_weights is None or self._rf_weights[0] != key:
            self._rf_weights = key, rf_weights(*key, dispersion)
        return float(self._rf_weights[1] @ amps)

    async def set_setpoints(self, operation: Operation, amps: Floats) -> None:
        """Send the slow feedback's currents to the DSP.

        This bypasses the command queue, because the slow feedback must not wait behind a ramp.
        """
        async with operation.holding(self._writing):
            port, status = self._dsp.online()
            try:
                await self._write(port, np.rint(1e6 * amps).astype(np.int32))
            except LinkError:
                operation.note_effect(
                    "the DSP may have these setpoints until the link is back, when it gets the "
                    "earlier ones again"
                )
                raise
            self._boot, self._lost = status.boot, False
            self._told_boot.value = status.boot

    async def follow_dsp(self, operation: Operation) -> None:
        """Take the setpoints from a DSP that has kept them, or give them to one that lacks them."""
        async with operation.holding(self._writing):
            port, status = self._dsp.online()
            if status.wipes != self._wipes:  # the DSP ignores what is written while it mends one
                self._wipes, self._in_step = status.wipes, False
            if status.boot != self._boot and (self._boot is None or status.gains_id):
                self._told_ua = self._dsp.setpoints_ua
                self._lost = self._told_boot.value not in (None, status.boot)
            elif (status.boot != self._boot or not self._in_step) and not status.own_setpoints:
                await self._write(port, self._told_ua)
                if self._told_boot.value is not None and not self._lost:
                    self._told_boot.value = status.boot
            self._boot = status.boot

    async def _write(self, port: PlanePort, setpoints_ua: Int32s) -> None:
        self._in_step = False
        await self._dsp.call("setpoints", setattr, port, "setpoints_ua", setpoints_ua)
        self._told_ua, self._in_step = setpoints_ua, True
