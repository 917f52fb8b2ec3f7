"""The currents that stay in correctors which a load has left out."""

import numpy as np

from ...arrays import Floats, Indices
from ...counters import wrapped
from ...errors import FofbError
from ..context import PlaneContext
from ..operation import Operation

NOTICEABLE_UM = 1.0
"""A current that moves no BPM this far is within the beam's own motion, and raises no alarm."""
RELEASE_UM_PER_S = 100.0
"""The speed at which a release would move the beam with the loop open. A mode of 1 Hz then lags by
16 µm."""
MEANS_SETTLE_S = 2.5
"""The settling time of the DSP's mean outputs: ten time constants of 0.25 s."""


class LeftOutCurrents:
    """This class reports and releases the currents in correctors that have left the loop.

    The loop no longer adjusts such a current. In a dead magnet, it kicks the beam when the magnet
    is repaired.
    """

    def __init__(self, plane: PlaneContext) -> None:
        self._plane = plane
        largest = np.abs(plane.machine.known_response).max(axis=0)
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

    async def release(self, operation: Operation) -> str:
        """Ramp the left-out currents to zero, while the loop makes up for them as far as it can."""
        plane, dsp = self._plane, self._plane.dsp
        async with operation.holding(plane.queue):
            port, correctors = dsp.online()[0], self.correctors
            um_per_ma = self._um_per_ma[correctors if len(correctors) else slice(None)].max()
            step_ua = max(round(1e3 * RELEASE_UM_PER_S / um_per_ma / port.rate_hz), 1)
            await dsp.request(operation, "the command to release", "loop", port.release, step_ua)
        await dsp.wait_while(lambda now: now.releasing)
        ended, settling = dsp.answering()[1], MEANS_SETTLE_S * port.rate_hz
        await dsp.wait_while(
            lambda now: self.alarm and wrapped(now.sample - ended.sample) < settling
        )
        if self.alarm:
            why = "the orbit strayed" if ended.state.feedback else "the feedback stopped"
            raise FofbError(f"it stopped, as {why}, and {self.alarm}")
        if not len(correctors):
            return "no corrector that is left out carries current"
        return f"released {plane.machine.name_correctors(correctors)}"
