"""Follows the permit PV as a Channel Access client."""

import asyncio
from collections.abc import Callable

import numpy as np
from caproto import AlarmSeverity, ChannelType
from caproto.asyncio.client import PV, Context

from fofb_service.config.service import PermitConfig

POLL_S = 0.1
TIMEOUT_S = 2.0


async def follow_permit(permit: PermitConfig, report: Callable[[str | None], None]) -> None:
    """Calls `report` with why there is no permit, or None.

    It polls: a monitor cannot tell a steady value from a server that has hung.
    """
    context = Context()
    (pv,) = await context.get_pvs(permit.pv)
    heard = False
    while True:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                refusal = await _refusal(pv, permit)
            heard = True
            report(refusal)
        except Exception:  # whatever went wrong, it is no permit
            if heard:
                report(f"{permit.pv} is disconnected")
        await asyncio.sleep(POLL_S)


async def _refusal(pv: PV, permit: PermitConfig) -> str | None:
    reply = await pv.read(data_type=ChannelType.TIME_DOUBLE, data_count=1, timeout=TIMEOUT_S)
    if reply.metadata.severity == AlarmSeverity.INVALID_ALARM or not np.isfinite(reply.data[0]):
        return f"{permit.pv} is invalid"
    if reply.data[0] <= permit.threshold:
        return f"{permit.pv} is not above {permit.threshold:g}"
    return None
