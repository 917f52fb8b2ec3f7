"""Tracks the permit, which says whether the loop may be closed."""

import time

from ..config.service import PermitConfig

GRACE_S = 5.0  # a restarted IOC leaves the loop alone while its permit first connects


class Permit:
    def __init__(self, config: PermitConfig | None) -> None:
        self.refusal = f"no permit: {config.pv} is not connected" if config else None
        """The reason that the loop may not close, or None."""
        self._known_by = time.monotonic() + GRACE_S

    @property
    def withdrawal(self) -> str | None:
        """Return why a closed loop must open, or None."""
        return self.refusal if time.monotonic() > self._known_by else None

    def report(self, refusal: str | None) -> None:
        """Record the reason that there is no permit, or grant the permit with None."""
        self.refusal, self._known_by = refusal and f"no permit: {refusal}", 0.0
