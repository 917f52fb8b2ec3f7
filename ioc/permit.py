"""Follows the permit PV as a Channel Access client."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import numpy as np
from caproto import AlarmSeverity, ChannelType
from caproto.asyncio.client import PV, Context

from fofb_service.config.service import PermitConfig

POLL_S = 0.1
TIMEOUT_S = 2.0
SEARCH_S = 60.0  # with one client, whose searches become rare after some minutes


async def follow_permit(permit: PermitConfig, report: Callable[[str | None], None]) -> None:
    """Calls `report` with why there is no permit, or None.

    It polls: a monitor cannot tell a steady value from a server that has hung.
    """
    heard = False
    while True:
        async with _fresh_client(permit.pv) as pv:
            for _ in range(round(SEARCH_S / TIMEOUT_S)):
                with suppress(Exception):  # whatever goes wrong, it is no permit
                    while True:
                        async with asyncio.timeout(TIMEOUT_S):
                            report(await _refusal(pv, permit))
                        heard = True
                        await asyncio.sleep(POLL_S)
                if heard:
                    report(f"{permit.pv} is disconnected")
                await asyncio.sleep(POLL_S)
                if pv.circuit_manager:  # it was found, and has failed since
                    break


@asynccontextmanager
async def _fresh_client(name: str) -> AsyncIterator[PV]:
    """caproto's never returns to a server that it has dropped for being silent."""
    context = Context()
    try:
        (pv,) = await context.get_pvs(name)
        yield pv
    finally:
        circuits = list(context.circuit_managers.values())
        with suppress(Exception):
            async with asyncio.timeout(TIMEOUT_S):
                for circuit in circuits:  # the context would leave their tasks behind
                    await circuit._tasks.cancel_all()
                    await circuit.disconnect()
                await context.disconnect()


async def _refusal(pv: PV, permit: PermitConfig) -> str | None:
    reply = await pv.read(data_type=ChannelType.TIME_DOUBLE, data_count=1, timeout=TIMEOUT_S)
    invalid = not reply.status.success or reply.metadata.severity == AlarmSeverity.INVALID_ALARM
    if invalid or not np.isfinite(reply.data[0]):
        return f"{permit.pv} is invalid"
    if reply.data[0] <= permit.threshold:
        return f"{permit.pv} is not above {permit.threshold:g}"
    return None
