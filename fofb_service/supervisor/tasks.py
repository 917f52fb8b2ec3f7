"""Keeps the service's standing tasks alive, so that a fault in one cannot end the others."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from .annunciator import Annunciator

log = logging.getLogger(__name__)

RESTART_S = 1.0
"""The pause before a task starts again. It keeps one that fails at once from hogging the IOC."""
RECOVERED_S = 10.0
"""A task that has run for this long since its restart is sound again. That outlasts the alarm
tree's delay, so even a single failure is announced."""


class StandingTasks:
    """This class restarts any background task that fails, and raises ALARM:INTERNAL for it."""

    def __init__(self, annunciator: Annunciator) -> None:
        self._annunciator = annunciator
        self._failures: dict[str, str] = {}

    async def keep_running(self, name: str, start: Callable[[], Awaitable[None]]) -> None:
        """Await `start()` until it returns. `name` is for operators, as in "the device watch"."""
        while True:
            recovery = asyncio.get_running_loop().call_later(RECOVERED_S, self._note, name, None)
            try:
                await start()
                self._note(name, None)
                return
            except Exception as error:
                failure = f"{name} failed, and has been started again: {error!r}"
                if self._failures.get(name) != failure:
                    log.exception("%s failed", name)
                self._note(name, failure)
            finally:
                recovery.cancel()
            await asyncio.sleep(RESTART_S)

    def _note(self, name: str, failure: str | None) -> None:
        if failure:
            self._failures[name] = failure
        else:
            self._failures.pop(name, None)
        self._annunciator.alarm("internal", "; ".join(self._failures.values()))
