"""What one plane shares with the slow feedback beside it."""

import numpy as np

from ..arrays import Floats, Int32s
from .plane_context import PlaneContext


class SlowFeedback:
    def __init__(self, plane: PlaneContext) -> None:
        self._dsp = plane.dsp
        self._boot: int | None = None
        self.setpoints_ua: Int32s = np.zeros(plane.machine.shape[1], np.int32)
        """The slow feedback's current in each magnet."""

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
