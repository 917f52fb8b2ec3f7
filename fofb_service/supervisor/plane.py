"""One plane: the owner of each piece of its state, kept in step with what the DSP really runs."""

import time

from ..errors import FofbError
from ..monitor import PlaneView
from .candidate_gains import CandidateGains
from .compute_process import ComputeProcess
from .loop_control import LoopControl
from .measurements import Measurements
from .permit import Permit
from .plane_context import PlaneContext
from .reference_orbit import ReferenceOrbit
from .running_gains import RunningGains
from .slow_feedback import SlowFeedback
from .tuner import Tuner
from .typed_settings import TypedSettings
from .unasked_opening import UnaskedOpening

RETRY_S = 2.0


class PlaneSupervisor:
    """The parts' commands return their outcome in words, or raise FofbError."""

    def __init__(
        self, context: PlaneContext, view: PlaneView, process: ComputeProcess, permit: Permit
    ) -> None:
        self.context, self.name, self.dsp, self.view = context, context.name, context.dsp, view
        self.slow_feedback = SlowFeedback(context, view)
        self.settings = TypedSettings(context)
        self.reference = ReferenceOrbit(context, view, permit)
        self.running = RunningGains(context, self.reference, process, self.slow_feedback, view)
        self.candidate = CandidateGains(context, self.settings, self.running, process)
        self.loop = LoopControl(context, permit)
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
        )
        self.tuner = Tuner(context, self.settings, self.candidate, self.measurements, process)
        self._adopted: tuple[int, int] | None = None
        self._store_generation = context.store.generation
        self._retry_at = 0.0

    async def recall(self) -> None:
        """Take up what the store has kept."""
        await self.settings.recall()
        await self.reference.recall()
        await self.running.matrices.recall()
        await self.measurements.recall()
        await self.unasked_opening.recall()

    async def adopt(self) -> str | None:
        """Act on a restart of the DSP or the store, or on a bank that is new to the IOC.

        Returns news for the operators, if any.
        """
        status, generation = self.dsp.status, self.context.store.generation
        settled = status is None or self.dsp.mismatch or self._adopted == (status.boot, status.crc)
        fresh_store = self._store_generation != generation
        if (settled and not fresh_store) or time.monotonic() < self._retry_at:
            return None
        try:
            async with self.context.commands.slot(patient=True):
                if fresh_store:
                    await self.settings.replace(self.settings.current)
                    await self.reference.remember()
                    await self.running.remember()
                    await self.measurements.remember()
                    self._store_generation = generation
                return await self._adopt_dsp()
        except FofbError:
            self._retry_at = time.monotonic() + RETRY_S
            return None

    async def _adopt_dsp(self) -> str | None:
        self.slow_feedback.adopt()
        news = await self.running.adopt()
        _, status = self.dsp.online()
        await self.reference.adopt()
        if running := self.running.current:
            await self.view.follow(running.machine, running.gains.selection)
        elif bank := self.dsp.bank:
            await self.view.follow(self.view.machine, bank.gains.selection)
        self._adopted = status.boot, status.crc
        return news
