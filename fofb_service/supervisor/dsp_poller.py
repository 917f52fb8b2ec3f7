"""What one plane's DSP is doing, from a look at the window many times a second."""

import asyncio
import time
from collections.abc import Callable

from ..config import Plane
from ..dsp import Bank, LoopState, OfflineError, PlanePort, Status, Window, WindowTakenError
from ..dsp.status import SILENCE_S, MidUpdateError
from ..errors import FofbError

POLL_S = 0.02
STUCK_S = 5
"""Of the DSP's time. By then a reference that waits for the orbit is not about to move."""


class DspPoller:
    def __init__(
        self,
        window: Window,
        plane: Plane,
        shape: tuple[int, int],
        rate_hz: float,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called when the loop's state, or the bank that runs, has changed."""
        self._on_change = on_change
        self._window, self._plane, self._expected = window, plane, (*shape, round(rate_hz))
        self._port: PlanePort | None = None
        self._seen: Status | None = None
        self._heard = -SILENCE_S
        self._bank_key: tuple[int, int, int] | None = None
        self.fault: str | None = "the DSP has not been heard yet"
        """Why the DSP is offline, or None."""
        self.mismatch: str | None = None
        """How the DSP's ring differs from the configuration's. Then it can only be opened."""
        self.bank: Bank | None = None
        """What runs, if there are gains and the window's copy of them is whole."""
        self.last_bank: Bank | None = None
        """The same, but kept when the DSP restarts."""

    @property
    def status(self) -> Status | None:
        return None if self.fault else self._seen

    @property
    def state(self) -> LoopState | None:
        return self.status.state if self.status else None

    @property
    def layout(self) -> int | None:
        return self._port.layout if self._port and self.status else None

    def online(self) -> tuple[PlanePort, Status]:
        """Raises unless the DSP answers, and has the configuration's ring."""
        port, status = self.answering()
        if self.mismatch:
            raise FofbError(self.mismatch)
        return port, status

    def answering(self) -> tuple[PlanePort, Status]:
        self.refresh()
        if self._port is None or self.status is None:
            raise OfflineError(self.fault)
        return self._port, self.status

    async def wait_while(self, state: LoopState) -> None:
        while self.answering()[1].state is state:
            await asyncio.sleep(POLL_S)

    async def wait_for_reference(self) -> str:
        """Wait while the closed loop's reference moves. Returns words to add if it gets stuck."""
        pending_nm, moved_at, crc = 0, 0, None
        while (status := self.status) and status.state is LoopState.CLOSED and status.pending_nm:
            if crc not in (None, status.crc):  # a later load has taken over
                break
            if status.pending_nm != pending_nm:
                pending_nm, moved_at, crc = status.pending_nm, status.sample, status.crc
            elif (status.sample - moved_at) % 2**32 > STUCK_S * self._expected[2]:
                return (
                    f", but the orbit has stopped following, with {pending_nm / 1e3:.1f} um to go"
                )
            await asyncio.sleep(POLL_S)
            self.refresh()
        return ""

    async def load(self, bank: Bank) -> None:
        """Returns when the bank runs."""
        port, _ = self.online()
        await asyncio.to_thread(port.load, bank)
        self.refresh()

    def refresh(self) -> None:
        """Never waits. A window left by a dead DSP looks sound, so only a moving counter counts."""
        try:
            self._port = port = self._window.port(self._plane)
            status = port.status(patience_s=0)
        except MidUpdateError:
            status = None
        except (OfflineError, WindowTakenError) as error:
            self.fault, self._seen = f"the DSP is offline: {error}", None
            return
        self.mismatch = None
        if (found := (*port.shape, port.rate_hz)) != self._expected:
            self.mismatch = (
                "the DSP has {} BPMs and {} correctors at {} Hz, but the configuration has {} "
                "and {} at {} Hz, so its loop can only be opened".format(*found, *self._expected)
            )
            self.bank = self._bank_key = None
        if status and self._seen and status.sample != self._seen.sample:
            self._heard, self.fault = time.monotonic(), None
        elif time.monotonic() - self._heard > SILENCE_S:
            self.fault = (
                f"the DSP is offline: its sample counter in {self._window.path} has stopped"
            )
        if status and self._seen and _regime(status) != _regime(self._seen):
            self._on_change()
        self._seen = status or self._seen
        if (
            status
            and not self.mismatch
            and self._bank_key != (key := (status.boot, status.bank, status.crc))
        ):
            self._bank_key = key
            try:
                self.bank = port.read_bank(status) if status.gains_id else None
            except FofbError:
                self.bank = None
            self.last_bank = self.bank if status.gains_id else self.last_bank


def _regime(status: Status) -> tuple[object, ...]:
    return status.boot, status.state, status.crc
