"""The steps of a hand-over, and the check that the magnets follow them. Nothing here does I/O."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fofb_service.arrays import Floats, Mask
from fofb_service.errors import FofbError
from fofb_service.machine import RingPlane

PERIOD_S = 0.1
SHARE = 0.05
"""The fraction of the remaining current that each step hands over. Much more would ring, as
COR:MEAN and the weak modes lag."""
TRIAL_UM = 5.0
"""The orbit that the steps may add up to before the loop must be seen to have answered them. It is
far above the noise of the means, and small enough to do no harm if it all arrives late."""
CLEAR_ANSWER = 0.7
"""The least fraction of the steps that the loop must cancel. Magnets that follow give 1, and only a
drift of over 1 µm/s could mimic this."""
SETTLING_STEPS = 20
"""The number of periods allowed for settling. They make two seconds, in which the means and all but
the weakest modes settle."""


class NotFollowingError(FofbError):
    """The magnets do not carry what they were asked to."""


class Reading(NamedTuple):
    mean_amps: Floats
    rf_step_hz: float


class Step(NamedTuple):
    amps: Floats
    """The current to add to each setpoint."""
    hz: float
    """The change to make in the RF frequency."""


@dataclass(frozen=True, eq=False)
class HandOver:
    """This class works out the steps of a hand-over, for one choice of devices."""

    response: Floats
    """The response matrix, as all BPMs x all correctors, in µm/A."""
    dispersion: Floats
    """The dispersion at each BPM in µm/Hz, or zeros if it is not known."""
    bpms: Mask
    """A mask of the BPMs that the loop controls."""
    returnable: Floats
    """The projection from the mean currents to the part of them that the slow array will give back.

    The loop cannot lower a current that moves none of its BPMs, or that of a corrector that has
    left. Handing those over would go on for ever.
    """

    @classmethod
    def of(cls, machine: RingPlane, bpms: Mask, correctors: Mask) -> "HandOver":
        response = 1e3 * machine.known_response
        seen = response[bpms] * (correctors & machine.slow)
        dispersion = np.zeros(len(bpms)) if machine.dispersion is None else machine.dispersion
        return cls(response, np.nan_to_num(dispersion), bpms, np.linalg.pinv(seen, 1e-7) @ seen)

    def steps(self, reading: Reading, step_um: float) -> Generator[Step, Reading, None]:
        """Yield a step for each period. The caller sends back what it read after that step.

        No step moves a BPM over `step_um`. Steps that the loop does not answer are taken back.
        A drift can hide the answer, but it drops out of the difference between the two ways. If
        that shows none either, this raises NotFollowingError, with the setpoints as they were.
        """
        nothing = Step(np.zeros_like(reading.mean_amps), 0.0)
        while True:
            start, handed = reading, nothing
            while self._size_um(handed) < TRIAL_UM:
                step = self._step(reading, step_um)
                handed = Step(handed.amps + step.amps, handed.hz + step.hz)
                reading = yield step
            for _ in range(SETTLING_STEPS):
                if self._answer(handed, start, reading) < CLEAR_ANSWER:
                    reading = yield nothing
            if (forth := self._answer(handed, start, reading)) >= CLEAR_ANSWER:
                continue

            start, count = reading, int(np.ceil(self._size_um(handed) / step_um))
            back = Step(-handed.amps / count, -handed.hz / count)
            for step in [back] * count + [nothing] * SETTLING_STEPS:
                reading = yield step
            if forth - self._answer(handed, start, reading) < CLEAR_ANSWER:
                raise NotFollowingError(
                    "the magnets do not follow their setpoints, so the last steps were taken back"
                )

    def _step(self, reading: Reading, step_um: float) -> Step:
        whole = Step(SHARE * self.returnable @ reading.mean_amps, SHARE * reading.rf_step_hz)
        scale = step_um / max(self._size_um(whole), step_um)
        return Step(scale * whole.amps, scale * whole.hz)

    def _orbit_um(self, step: Step) -> Floats:
        return np.asarray(self.response @ step.amps + step.hz * self.dispersion)

    def _size_um(self, step: Step) -> float:
        return float(np.abs(self._orbit_um(step)).max())

    def _answer(self, step: Step, before: Reading, after: Reading) -> float:
        """Return the share of the step's orbit that the loop has cancelled, by least squares."""
        moved = self._orbit_um(step)[self.bpms]
        cancelled = (self.response @ (before.mean_amps - after.mean_amps))[self.bpms]
        return float(cancelled @ moved / (moved @ moved))
