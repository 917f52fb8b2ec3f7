"""`fofb-ioc hand-over`: a small slow feedback, which takes over the loop's mean currents.

It is a Channel Access client like any site's own. docs/slow-feedback.md explains each step.
"""

import asyncio
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from caproto import AlarmSeverity, CaprotoError, ChannelType
from caproto.asyncio.client import Context

from fofb_service.arrays import Floats, Mask
from fofb_service.config import Config, Plane
from fofb_service.errors import FofbError
from fofb_service.machine import Machine, load_machine

log = logging.getLogger(__name__)

PERIOD_S = 0.1
SHARE = 0.05
"""Of what is left, in each step. Much more would ring, as COR:MEAN and the weak modes lag."""
TIMEOUT_S = 2.0


@dataclass(frozen=True, eq=False)
class HandOver:
    """The steps for one choice of devices."""

    response: Floats
    """From every corrector to every BPM, µm/A."""
    dispersion: Floats | None
    returnable: Floats
    """Takes the means to the part of them that the slow array will give back.

    The loop cannot lower a current that moves none of its BPMs, or that of a corrector that has
    left. Handing those over would go on for ever.
    """

    @classmethod
    def of(cls, machine: Machine, bpms: Mask, correctors: Mask) -> "HandOver":
        response = 1e3 * np.nan_to_num(machine.response, posinf=0, neginf=0)
        seen = response[bpms] * (correctors & machine.slow)
        return cls(response, machine.dispersion, np.linalg.pinv(seen, 1e-7) @ seen)

    def step(self, mean_amps: Floats, rf_step_hz: float, step_um: float) -> tuple[Floats, float]:
        """The A to add to each setpoint, and the Hz to the RF. No BPM moves over `step_um`."""
        amps, hz = SHARE * self.returnable @ mean_amps, SHARE * rf_step_hz
        moves_um = self.response @ amps
        if hz and self.dispersion is not None:
            moves_um += hz * np.nan_to_num(self.dispersion)
        scale = step_um / max(float(np.abs(moves_um).max()), step_um)
        return scale * amps, scale * hz


class _Client:
    def __init__(self, context: Context) -> None:
        self._context = context

    async def read(self, name: str, kind: ChannelType = ChannelType.TIME_DOUBLE) -> Any:
        try:
            (pv,) = await self._context.get_pvs(name)
            reply = await pv.read(data_type=kind, timeout=TIMEOUT_S)
        except (CaprotoError, OSError) as error:
            raise FofbError(f"{name} does not answer") from error
        if reply.metadata.severity == AlarmSeverity.INVALID_ALARM:
            raise FofbError(f"{name} is INVALID")
        return reply.data

    async def numbers(self, name: str, count: int) -> Floats:
        values = np.array(await self.read(name), float)
        if len(values) != count or not np.isfinite(values).all():
            raise FofbError(f"{name} does not hold {count} finite numbers")
        return values

    async def write(self, name: str, values: Floats) -> None:
        try:
            (pv,) = await self._context.get_pvs(name)
            reply = await pv.write(values, data_type=ChannelType.DOUBLE, timeout=TIMEOUT_S)
        except (CaprotoError, OSError) as error:
            raise FofbError(f"{name} did not take the write") from error
        if not reply.status.success:
            raise FofbError(f"{name} refused the write")


async def run_hand_over(
    config: Config, plane: Plane, magnets: str, rf: str | None, step_um: float
) -> None:
    """Runs until it is cancelled. It skips any step that it cannot be sure of, and says why."""
    if plane not in config.planes:
        raise FofbError(f"the configuration has no [planes.{plane}]")
    if not 0 < step_um < np.inf:
        raise FofbError("--step-um must be above 0")
    machine = load_machine(plane, config.planes[plane], config.sample_rate_hz, for_hardware=True)
    if rf and machine.dispersion is None:
        raise FofbError(f"--rf needs the ring's dispersion: set planes.{plane}.dispersion")
    prefix, (bpms, correctors) = f"{config.prefix}{plane.upper()}:", machine.shape
    client, plans = _Client(Context()), dict[bytes, HandOver]()

    async def step() -> None:
        if (
            state := (await client.read(prefix + "STATE", ChannelType.TIME_STRING))[0]
        ) != b"Closed":
            raise FofbError(f"the loop is {state.decode()}")
        if (await client.numbers(prefix + "RAMP", 1))[0] < 100:
            raise FofbError("the loop is ramping")
        if any((await client.read(prefix + "BPM:MASKED", ChannelType.TIME_CHAR))[:1]):
            raise FofbError("a BPM is masked, so the loop would not undo a step there")
        used = [
            await client.numbers(f"{prefix}{kind}:ENABLE_RBV", count) > 0
            for kind, count in [("BPM", bpms), ("COR", correctors)]
        ]
        if (key := np.concatenate(used).tobytes()) not in plans:
            plans.clear()
            plans[key] = HandOver.of(machine, *used)
        mean_amps = await client.numbers(prefix + "COR:MEAN", correctors)
        rf_step_hz = (await client.numbers(prefix + "RF:STEP", 1))[0] if rf else 0.0
        amps, hz = plans[key].step(mean_amps, rf_step_hz, step_um)

        setpoints = await client.numbers(magnets, correctors) + amps
        # The IOC is told first, so no magnet moves unless the corrector trip allows for it.
        writes: dict[str, Floats] = {prefix + "COR:SETPOINT": setpoints, magnets: setpoints}
        if rf:
            writes[rf] = await client.numbers(rf, 1) + hz
        for name, values in writes.items():
            await client.write(name, values)

    said = ""
    while True:
        try:
            await step()
            news = "handing over"
        except FofbError as error:
            news = f"waiting: {error}"
        if news != said:
            log.info("%s", said := news)
        await asyncio.sleep(PERIOD_S)
