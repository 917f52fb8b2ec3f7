"""Reads each plane's latest loads ahead of need, as the PVs cannot wait for the store."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from fofb_service.config import Plane
from fofb_service.errors import FofbError
from fofb_service.store import Load, Store
from fofb_service.supervisor import Supervisor

LOADS = 8  # as many lines as a text PV holds
POLL_S = 0.2


@dataclass(frozen=True)
class History:
    lines: tuple[str, ...]
    """One line for each recent load, the latest first."""
    rollback: str | None
    """The gain set that ROLLBACK would load, in words."""


async def follow_history(supervisor: Supervisor, histories: dict[Plane, History]) -> None:
    """Keep `histories` up to date from the store.

    A plane is absent while the store cannot be read.
    """
    versions: dict[Plane, object] = {}
    while True:
        for name, plane in supervisor.planes.items():
            running = plane.dsp.status.gains_id if plane.dsp.status else None
            version = plane.running.loads, plane.running.last, running, supervisor.store.generation
            if versions.get(name) != version:
                history = None
                with suppress(FofbError, ValueError, LookupError, TypeError):  # a damaged row
                    history = await supervisor.store.call(partial(_read, name, running))
                if history:
                    histories[name], versions[name] = history, version
                else:
                    histories.pop(name, None)
        await asyncio.sleep(POLL_S)


def _read(plane: Plane, running: str | None, store: Store) -> History:
    def gain_set(load: Load) -> str:
        facts = store.facts(plane, load.id)
        words = "{bandwidth_hz:.4g} Hz, mu {mu:.3g}, peak {peak_db:.2f} dB"
        return f"{load.id[:8]} ({words.format_map(facts['settings'] | facts['figures'])})"

    def line(load: Load) -> str:
        when = time.strftime("%b %d %H:%M", time.localtime(load.time))
        return f"{when}  {gain_set(load)}  {load.how} {load.who[:40]}"

    loads = store.loads(plane, LOADS)
    before = loads[0] if loads else None
    if before and before.id == running:
        before = store.load_before(before)
    return History(tuple(map(line, loads)), gain_set(before) if before else None)
