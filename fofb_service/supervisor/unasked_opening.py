"""Latches an alarm for a loop that was closed, and that no operator opened."""

import json
from contextlib import suppress

from ..dsp import LoopState
from ..store import StoreError
from .loop_control import LoopControl
from .plane_context import PlaneContext


class UnaskedOpening:
    """What it knows is in the store, so a power cut to both the IOC and the DSP raises it too."""

    def __init__(self, plane: PlaneContext, loop: LoopControl) -> None:
        self._plane, self._loop = plane, loop
        self._key, self._acknowledgements = f"{plane.name}.closed", loop.acknowledgements
        self._closed_boot: int | None = None
        """The DSP's boot number, while operators have reason to think that the loop is closed."""
        self._cause: str | None = None
        self._saved: object = None

    @property
    def alarm(self) -> str | None:
        return self._cause and f"the loop is open, though no operator opened it: {self._cause}"

    async def recall(self) -> None:
        def parse(text: str) -> None:
            record = json.loads(text)
            self._closed_boot, self._cause = record["boot"], record["cause"]

        await self._plane.store.recall(self._key, parse)
        self._saved = self._state()

    def observe(self) -> None:
        """Call it after each look at the DSP."""
        status = self._plane.dsp.status
        if status is None or self._loop.sending:
            return
        if self._acknowledgements != self._loop.acknowledgements:
            self._acknowledgements = self._loop.acknowledgements
            self._closed_boot = self._cause = None
        if status.state in (LoopState.OPEN, LoopState.OPENING):
            if self._closed_boot is not None and self._cause is None:
                restarted = status.boot != self._closed_boot
                unknown = "the IOC did not see why"
                self._cause = "the DSP restarted" if restarted else self._loop.opened_for or unknown
        elif status.state is not LoopState.TRIPPED:  # a trip has an alarm of its own
            self._closed_boot, self._cause = status.boot, None

    async def save(self) -> None:
        """Does nothing unless something has changed. A store that fails is tried again later."""
        if self._saved != (state := self._state()):
            with suppress(StoreError):
                await self._plane.store.put(self._key, state[0])
                self._saved = state

    def _state(self) -> tuple[str, int]:
        text = json.dumps({"boot": self._closed_boot, "cause": self._cause})
        return text, self._plane.store.generation
