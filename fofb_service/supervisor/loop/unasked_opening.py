"""Latches an alarm for a loop that was closed, and that no operator opened."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

from ...dsp import LoopState
from ...dsp.stops import STOP_CAUSES
from ..context import PlaneContext
from .trip_log import TripLog


@dataclass(frozen=True)
class _Closed:
    boot: int | None = None
    """The DSP's boot number, while operators have reason to think that the loop is closed."""
    cause: str | None = None
    """The reason that the loop is open although no operator opened it, or None."""


class UnaskedOpening:
    """This class raises the alarm for a loop that has opened with no operator's command.

    Its state is in the store, so a power cut to both the IOC and the DSP raises the alarm too.
    """

    def __init__(self, plane: PlaneContext, trip_log: TripLog) -> None:
        self._dsp, self._trip_log, self._commands_on_their_way = plane.dsp, trip_log, 0
        self._closed = plane.keep(
            "closed",
            _Closed(),
            lambda text: _Closed(**json.loads(text)),
            lambda closed: json.dumps(asdict(closed)),
        )

    @property
    def alarm(self) -> str | None:
        cause = self._closed.value.cause if self._closed.known else None
        return cause and f"the loop is open, though no operator opened it: {cause}"

    @contextmanager
    def explained(self, cause: str | None = None) -> Iterator[None]:
        """Enclose a command that may open the loop: an operator's, or the service's for `cause`.

        A poll may show the loop open before the command returns, so none counts meanwhile.
        """
        before = self._dsp.status
        self._commands_on_their_way += 1
        try:
            yield
        finally:
            self._commands_on_their_way -= 1
        if cause is None:
            self._closed.value = _Closed()
        elif before and not before.trip:  # a trip has an alarm of its own
            self._closed.value = _Closed(before.boot, cause)

    def observe(self) -> None:
        """Note whether the loop is closed, or has opened unasked. Call it after each poll."""
        status = self._dsp.status
        if status is None or status.state is LoopState.TRIPPED or self._commands_on_their_way:
            return
        if status.state not in (LoopState.OPEN, LoopState.OPENING):
            self._closed.value = _Closed(status.boot)
        elif self._closed.known:
            closed = self._closed.value
            if closed.boot is not None and closed.cause is None:
                cause = STOP_CAUSES["RESTART" if status.boot != closed.boot else "UNSEEN"]
                self._closed.value = replace(closed, cause=cause.words)
                self._trip_log.note(cause.name, cause.words)
