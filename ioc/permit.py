"""Follows the permit PV as a Channel Access client."""

import asyncio
from collections.abc import Callable
from contextlib import closing

import numpy as np
from caproto import AlarmSeverity, ChannelType

from fofb_service.config.service import PermitConfig

from .channel_access.client import ChannelClient, NoAnswerError

POLL_S = 0.1
TIMEOUT_S = 2.0


async def follow_permit(permit: PermitConfig, report: Callable[[str | None], None]) -> None:
    """Poll the permit PV, and call `report` with the reason that there is no permit, or None.

    It polls: a monitor cannot tell a steady value from a server that has hung.
    """
    heard = False
    with closing(ChannelClient()) as client:
        while True:
            try:
                report(await _refusal(client, permit))
                heard = True
            except NoAnswerError:
                if heard:
                    report(f"{permit.pv} is disconnected")
            await asyncio.sleep(POLL_S)


async def _refusal(client: ChannelClient, permit: PermitConfig) -> str | None:
    reply = await client.read(permit.pv, ChannelType.TIME_DOUBLE, TIMEOUT_S, count=1)
    invalid = reply is None or reply.metadata.severity == AlarmSeverity.INVALID_ALARM
    if invalid or not len(reply.data) or not np.isfinite(reply.data[0]):
        return f"{permit.pv} is invalid"
    if reply.data[0] <= permit.threshold:
        return f"{permit.pv} is not above {permit.threshold:g}"
    return None
