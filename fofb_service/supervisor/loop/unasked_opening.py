"""Latches an alarm for a loop that was closed, and that no operator opened."""

import json
from dataclasses import asdict, dataclass, replace

from ...dsp import LoopState
from ..context import PlaneContext
from .control import LoopControl


@dataclass(frozen=True)
class _Closed:
    boot: int | None = None
    """The DSP's boot number, while operators have reason to think that the loop is closed."""
    cause: str | None = None
    """Why it is open nonetheless."""


class UnaskedOpening:
    """What it knows is in the store, so a power cut to both the IOC and the DSP raises it too."""

    def __init__(self, plane: PlaneContext, loop: LoopControl) -> None:
        self._plane, self._loop, self._acknowledgements = plane, loop, loop.acknowledgements
        self._closed = plane.keep(
            "closed",
            _Closed(),
            lambda text: _Closed(**json.loads(text)),
            lambda closed: json.dumps(asdict(closed)),
        )

    @property
    def alarm(self) -> str | None:
        cause = self._closed.value.cause
        return cause and f"the loop is open, though no operator opened it: {cause}"

    def observe(self) -> None:
        """Call it after each look at the DSP."""
        status, closed = self._plane.dsp.status, self._closed.value
        if status is None or self._loop.sending:
            return
        if self._acknowledgements != self._loop.acknowledgements:
            self._acknowledgements, closed = self._loop.acknowledgements, _Closed()
        if status.state in (LoopState.OPEN, LoopState.OPENING):
            if closed.boot is not None and closed.cause is None:
                restarted = "the DSP restarted" if status.boot != closed.boot else None
                cause = restarted or self._loop.opened_for or "the IOC did not see why"
                closed = replace(closed, cause=cause)
        elif status.state is not LoopState.TRIPPED:  # a trip has an alarm of its own
            closed = _Closed(status.boot)
        self._closed.value = closed
