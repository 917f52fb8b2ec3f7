"""One plane: the owner of each piece of its state, kept in step with what the DSP really runs."""

import asyncio
import time

from ..errors import FofbError
from ..monitor import PlaneView
from .beam.device_watch import DeviceWatch
from .beam.measurements import Measurements
from .beam.tuner import Tuner
from .compute_process import ComputeProcess
from .context import PlaneContext
from .gains.candidate import CandidateGains
from .gains.running import RunningGains
from .gains.settings import TypedSettings
from .loop.control import LoopControl
from .loop.left_out import LeftOutCurrents
from .loop.pauses import PauseRate
from .loop.permit import Permit
from .loop.reference import ReferenceOrbit
from .loop.slow_feedback import SlowFeedback
from .loop.unasked_opening import UnaskedOpening

RETRY_S = 2.0


class PlaneSupervisor:
    """The parts' commands return their outcome in words, or raise FofbError."""

    def __init__(
        self,
        context: PlaneContext,
        view: PlaneView,
        process: ComputeProcess,
        permit: Permit,
        beam: asyncio.Lock,
    ) -> None:
        self.context, self.name, self.dsp, self.view = context, context.name, context.dsp, view
        self.slow_feedback = SlowFeedback(context, view)
        self.settings = TypedSettings(context)
        self.reference = ReferenceOrbit(context, self.settings, self.slow_feedback, view, permit)
        self.device_watch = DeviceWatch(context, view, self.slow_feedback, permit)
        self.reference.on_capture = self.device_watch.accept_readings
        self.running = RunningGains(context, self.reference, process, self.slow_feedback, view)
        self.candidate = CandidateGains(context, self.settings, self.running, process, view)
        self.loop = LoopControl(context, permit)
        self.left_out = LeftOutCurrents(context)
        self._pauses = PauseRate(context.config.sample_rate_hz)
        self.unasked_opening = UnaskedOpening(context, self.loop)
        self.measurements = Measurements(
            context,
            self.settings,
            self.running,
            self.loop,
            self.slow_feedback,
            view,
            permit,
            process,
            beam,
        )
        self.tuner = Tuner(context, self.settings, self.candidate, self.measurements, process)
        self._followed: tuple[int, int] | None = None
        self._store_generation = context.store.generation
        self._retry_at = 0.0

    def observe(self) -> dict[str, str | None]:
        """Call it after each poll. Returns the alarms that are known now, and their causes."""
        self.running.matrices.observe()
        self.unasked_opening.observe()
        self.device_watch.observe()
        alarms = {"dsp": self.dsp.alarm, "loop": self.unasked_opening.alarm}
        if status := self.dsp.status:
            loop, devices = self.loop, (self.device_watch.alarm, self.left_out.alarm)
            alarms |= {
                "trip": loop.trip,
                "held": loop.held,
                "bpm": loop.masked,
                "firmware": loop.unenforced,
                "ref": self.dsp.stuck_reference,
                "pauses": self._pauses.observe(status),
                "device": "; ".join(filter(None, devices)) or None,
            }
        return alarms

    async def follow(self) -> str | None:
        """Act on a restart of the DSP or the store, or on a bank that is new to the IOC.

        Returns news for the operators, if any.
        """
        if time.monotonic() < self._retry_at:
            return None
        try:
            if self._store_generation != (generation := self.context.store.generation):
                async with self.context.commands.slot(patient=True):
                    await self.running.store_again()
                self._store_generation, self._followed = generation, None
            if (status := self.dsp.status) is None or self.dsp.mismatch:
                return None
            await self.slow_feedback.follow_dsp()
            if self._followed is None and status.exciting and not self.measurements.busy:
                await self.measurements.stop()
                return "stopped an excitation that an earlier IOC had left running"
            if self._followed == (status.boot, status.crc):
                return None
            async with self.context.commands.slot(patient=True):
                return await self._follow_bank()
        except FofbError:
            self._retry_at = time.monotonic() + RETRY_S
            return None

    async def _follow_bank(self) -> str | None:
        news = await self.running.follow_dsp()
        _, status = self.dsp.online()
        self.reference.follow_dsp()
        if running := self.running.current:
            await self.view.follow(running.machine, running.gains.selection)
        elif bank := self.dsp.bank:
            await self.view.follow(self.view.machine, bank.gains.selection)
        self._followed = status.boot, status.crc
        return news
