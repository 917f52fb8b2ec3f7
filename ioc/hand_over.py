"""`fofb-ioc hand-over`: a small slow feedback, which takes over the loop's mean currents.

It is a Channel Access client like any site's own. docs/how-to/work-with-a-slow-feedback.md
explains each step.
"""

import asyncio
import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from caproto import AlarmSeverity, ChannelType

from fofb_service.arrays import Floats
from fofb_service.config import Config, Plane
from fofb_service.errors import FofbError
from fofb_service.machine import RingPlane, load_machine

from .channel_access.client import ChannelClient
from .channel_access.dbr import text_of
from .hand_over_steps import PERIOD_S, HandOver, NotFollowingError, Reading, Step

log = logging.getLogger(__name__)

TIMEOUT_S = 2.0
RETRY_S = 60.0
"""The wait before another try, after the magnets did not follow. Each try moves their setpoints by
a few µm, and back."""


class _Client:
    """This client raises FofbError for a PV that is INVALID, misshapen or not writable."""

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

    async def number(self, name: str) -> float:
        return float((await self.numbers(name, 1))[0])

    async def text(self, name: str) -> str:
        return text_of(bytes(await self.read(name, ChannelType.TIME_CHAR)))

    async def write(self, name: str, values: Floats) -> None:
        if not await self._channels.write(name, values, TIMEOUT_S):
            raise FofbError(f"{name} refused the write")


@dataclass(eq=False)
class _SlowFeedback:
    """This class reads the loop's PVs, and writes each step of the hand-over to the magnets."""

    client: _Client
    machine: RingPlane
    prefix: str
    """The start of the names of the plane's PVs, such as `FOFB:Y:`."""
    magnets_pv: str
    """The site's PV that has every corrector's setpoint, in A."""
    rf_pv: str | None
    """The site's PV that has the RF frequency in Hz, if the RF takes part."""
    step_um: float
    _last_logged: str = field(default="", init=False)

    async def run(self) -> None:
        """Hand over whenever the loop allows it, and otherwise wait, until cancelled."""
        while True:
            try:
                await self._hand_over_until_devices_change()
            except FofbError as error:
                self._log_once(f"waiting: {error}")
                await asyncio.sleep(RETRY_S if isinstance(error, NotFollowingError) else PERIOD_S)

    async def _hand_over_until_devices_change(self) -> None:
        devices = await self._devices_in_use()
        # RF:STEP counts the setpoints, which the IOC may have lost.
        await self.client.write(self.prefix + "COR:SETPOINT", await self._currents(self.magnets_pv))
        hand_over = HandOver.of(self.machine, *map(np.array, devices))
        steps = hand_over.steps(await self._read(), self.step_um)
        step = next(steps)
        while await self._devices_in_use() == devices:
            await self._write(step)
            self._log_once("handing over")
            await asyncio.sleep(PERIOD_S)
            step = steps.send(await self._read())

    async def _devices_in_use(self) -> list[list[bool]]:
        """Return the masks of enabled BPMs and correctors, if the loop would undo a step."""
        await self._check_loop()
        return [
            (await self.client.numbers(f"{self.prefix}{kind}:ENABLE_RBV", count) > 0).tolist()
            for kind, count in zip(("BPM", "COR"), self.machine.shape, strict=True)
        ]

    async def _check_loop(self) -> None:
        """Raise unless the loop would undo a step, and its currents can be trusted."""
        client, prefix = self.client, self.prefix
        state = (await client.read(prefix + "STATE", ChannelType.TIME_STRING))[0]
        if state != b"Closed":
            raise FofbError(f"the loop is {state.decode()}")
        if await client.number(prefix + "RAMP") < 100:
            raise FofbError("the loop is ramping")
        if await client.text(prefix + "BPM:MASKED"):
            raise FofbError("a BPM is masked, so the loop would not undo a step there")
        if fault := await client.text(prefix + "ALARM:DEVICE"):
            raise FofbError(f"the loop's currents may be a fault's ({fault})")

    async def _currents(self, name: str) -> Floats:
        """Read a PV that has a current for each corrector, in A."""
        return await self.client.numbers(name, self.machine.shape[1])

    async def _read(self) -> Reading:
        rf_step_hz = await self.client.number(self.prefix + "RF:STEP") if self.rf_pv else 0.0
        return Reading(await self._currents(self.prefix + "COR:MEAN"), rf_step_hz)

    async def _write(self, step: Step) -> None:
        setpoints = await self._currents(self.magnets_pv) + step.amps
        # The IOC is told first, so no magnet moves unless the corrector trip allows for it.
        writes: dict[str, Floats] = {
            self.prefix + "COR:SETPOINT": setpoints,
            self.magnets_pv: setpoints,
        }
        if self.rf_pv:
            writes[self.rf_pv] = await self.client.numbers(self.rf_pv, 1) + step.hz
        for name, values in writes.items():
            await self.client.write(name, values)

    def _log_once(self, message: str) -> None:
        """Log a message unless it repeats the last one."""
        if message != self._last_logged:
            self._last_logged = message
            log.info("%s", message)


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
    prefix = f"{config.prefix}{plane.upper()}:"
    await _SlowFeedback(_Client(ChannelClient()), machine, prefix, magnets, rf, step_um).run()
