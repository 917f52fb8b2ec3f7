"""`fofb-ioc hand-over`: a small slow feedback, which takes over the loop's mean currents.

It is a Channel Access client like any site's own. docs/how-to/work-with-a-slow-feedback.md
explains each step.
"""

import asyncio
import logging
from typing import Any

import numpy as np
from caproto import AlarmSeverity, ChannelType

from fofb_service.arrays import Floats
from fofb_service.config import Config, Plane
from fofb_service.errors import FofbError
from fofb_service.machine import load_machine

from .channel_access.client import ChannelClient
from .channel_access.dbr import text_of
from .hand_over_steps import PERIOD_S, HandOver, NotFollowingError, Reading, Step

log = logging.getLogger(__name__)

TIMEOUT_S = 2.0
RETRY_S = 60.0
"""The wait before another try, after the magnets did not follow. Each try moves their setpoints by
a few µm, and back."""


class _Client:
    def __init__(self, channels: ChannelClient) -> None:
        self._channels = channels

    async def read(self, name: str, kind: ChannelType = ChannelType.TIME_DOUBLE) -> Any:
        reply = await self._channels.read(name, kind, TIMEOUT_S)
        if reply is None or reply.metadata.severity == AlarmSeverity.INVALID_ALARM:
            raise FofbError(f"{name} is INVALID")
        return reply.data

    async def numbers(self, name: str, count: int) -> Floats:
        values = np.array(await self.read(name), float)
        if len(values) != count or not np.isfinite(values).all():
            raise FofbError(f"{name} does not hold {count} finite numbers")
        return values

    async def text(self, name: str) -> str:
        return text_of(bytes(await self.read(name, ChannelType.TIME_CHAR)))

    async def write(self, name: str, values: Floats) -> None:
        if not await self._channels.write(name, values, TIMEOUT_S):
            raise FofbError(f"{name} refused the write")


async def run_hand_over(
    config: Config, plane: Plane, magnets: str, rf: str | None, step_um: float
) -> None:
    """Hand the loop's mean currents over to the magnets' setpoints, until cancelled.

    Any step that is in doubt is skipped, and the reason is logged.
    """
    if plane not in config.planes:
        raise FofbError(f"the configuration has no [planes.{plane}]")
    if not 0 < step_um < np.inf:
        raise FofbError("--step-um must be above 0")
    machine = load_machine(plane, config.planes[plane], config.sample_rate_hz, for_hardware=True)
    if rf and machine.dispersion is None:
        raise FofbError(f"--rf needs the ring's dispersion: set planes.{plane}.dispersion")
    prefix, (bpms, correctors) = f"{config.prefix}{plane.upper()}:", machine.shape
    client, said = _Client(ChannelClient()), ""

    def say(news: str) -> None:
        nonlocal said
        if news != said:
            log.info("%s", said := news)

    async def devices_in_use() -> list[list[bool]]:
        """Return the masks of enabled BPMs and correctors.

        Raises unless the loop would undo a step.
        """
        if (
            state := (await client.read(prefix + "STATE", ChannelType.TIME_STRING))[0]
        ) != b"Closed":
            raise FofbError(f"the loop is {state.decode()}")
        if (await client.numbers(prefix + "RAMP", 1))[0] < 100:
            raise FofbError("the loop is ramping")
        if await client.text(prefix + "BPM:MASKED"):
            raise FofbError("a BPM is masked, so the loop would not undo a step there")
        if fault := await client.text(prefix + "ALARM:DEVICE"):
            raise FofbError(f"the loop's currents may be a fault's ({fault})")
        return [
            (await client.numbers(f"{prefix}{kind}:ENABLE_RBV", count) > 0).tolist()
            for kind, count in [("BPM", bpms), ("COR", correctors)]
        ]

    async def read() -> Reading:
        rf_step_hz = (await client.numbers(prefix + "RF:STEP", 1))[0] if rf else 0.0
        return Reading(await client.numbers(prefix + "COR:MEAN", correctors), rf_step_hz)

    async def make(step: Step) -> None:
        setpoints = await client.numbers(magnets, correctors) + step.amps
        # The IOC is told first, so no magnet moves unless the corrector trip allows for it.
        writes: dict[str, Floats] = {prefix + "COR:SETPOINT": setpoints, magnets: setpoints}
        if rf:
            writes[rf] = await client.numbers(rf, 1) + step.hz
        for name, values in writes.items():
            await client.write(name, values)

    async def hand_over_while_devices_stay() -> None:
        devices = await devices_in_use()
        # RF:STEP counts the setpoints, which the IOC may have lost.
        await client.write(prefix + "COR:SETPOINT", await client.numbers(magnets, correctors))
        steps = HandOver.of(machine, *map(np.array, devices)).steps(await read(), step_um)
        step = next(steps)
        while await devices_in_use() == devices:
            await make(step)
            say("handing over")
            await asyncio.sleep(PERIOD_S)
            step = steps.send(await read())

    while True:
        try:
            await hand_over_while_devices_stay()
        except FofbError as error:
            say(f"waiting: {error}")
            await asyncio.sleep(RETRY_S if isinstance(error, NotFollowingError) else PERIOD_S)
