"""The stream's sample rate, held steady while the archiver's estimate of it wanders."""

import math
import time

from .codec import Block, ProtocolError

TOLERANCE = 0.02  # Diamond's nominal 10 kHz is 10,072.4 Hz
CLOSE = 1e-4  # rates this near to each other are taken to be the same
WANDER = 1e-3  # the estimate is by the archiver's clock, which NTP may slew by 0.05 % either way
SETTLE_S = 120.0  # twice the time constant of the archiver's estimate, with its defaults


class SteadyRate:
    """The configured rate until the archiver has answered; then its estimate, held.

    A new archive's estimate starts from a nominal rate, and may have far to go. So one that moves
    by more than it can wander is followed closely until it has settled.
    """

    def __init__(self, configured_hz: float) -> None:
        self.hz = self._configured_hz = configured_hz
        self._heard, self._settled_at = False, -math.inf

    @property
    def _band(self) -> float:
        return WANDER if self._heard and time.monotonic() > self._settled_at else CLOSE

    def hear(self, estimate_hz: float) -> None:
        error = abs(estimate_hz / self._configured_hz - 1)
        if not error <= TOLERANCE:
            raise ProtocolError(
                f"it runs at {estimate_hz:g} Hz, but sample_rate_hz is {self._configured_hz:g}"
            )
        if abs(estimate_hz / self.hz - 1) > self._band:
            self.hz = self._configured_hz if error <= CLOSE else float(f"{estimate_hz:.6g}")
            if self._heard:
                self._settled_at = time.monotonic() + SETTLE_S
        self._heard = True

    def doubted_by(self, block: Block, decimation: int) -> bool:
        """Return whether a block's duration shows that the archiver's rate has moved.

        The archiver works out that duration from its estimate of the rate, in whole µs.
        """
        expected_us = 1e6 * len(block.frames) * decimation / self.hz
        return abs((block.duration_us or 0) - expected_us) > self._band * expected_us + 1
