"""Owns each piece of one plane's state, and keeps it in step with what the DSP really runs."""

from functools import partial

from .beam.device_watch import DeviceWatch, keep_findings
from .beam.measurements import Measurements
from .beam.overruns import RecentOverruns
from .beam.pauses import PauseRate
from .beam.results import MeasurementResults
from .beam.tuner import Tuner
from .beam.watch import PlaneSnapshot, Watch
from .context import PlaneContext
from .gains.candidate import CandidateGains
from .gains.running import RunningGains
from .loop.capture import OrbitCapture
from .loop.control import LoopControl
from .loop.correction_guard import CorrectionGuard
from .loop.left_out import LeftOutCurrents
from .loop.reference import ReferenceOrbit
from .loop.slow_feedback import SlowFeedback
from .loop.trip_log import TripLog
from .loop.unasked_opening import UnaskedOpening
from .operation import Client, Operation
from .settings.typed import TypedSettings


class PlaneSupervisor:
    """The supervisor holds the parts of one plane.

    Each of their commands takes the `Operation` for which it works.
    """

    def __init__(self, context: PlaneContext) -> None:
        self.context, self.name, self.dsp = context, context.name, context.dsp
        self.settings = TypedSettings(context)
        self.slow_feedback = SlowFeedback(context)
        self.reference = ReferenceOrbit(context, self.slow_feedback)
        self.capture = OrbitCapture(context, self.settings, self.reference)
        self.trip_log = TripLog(context)
        self.unasked_opening = UnaskedOpening(context, self.trip_log)
        self.correction = CorrectionGuard(context, self.slow_feedback)
        self.loop = LoopControl(
            context, self.reference, self.unasked_opening, self.correction, self.trip_log
        )
        self.left_out = LeftOutCurrents(context)
        self.running = RunningGains(context, self.reference, self.slow_feedback)
        self.candidate = CandidateGains(context, self.settings, self.running)
        self.results = MeasurementResults(context, self.settings, self.running)
        self.measurements = Measurements(
            context, self.settings, self.running, self.loop, self.slow_feedback, self.results
        )
        self.tuner = Tuner(context, self.settings, self.candidate, self.measurements)
        findings, rate_hz = keep_findings(context), context.config.sample_rate_hz
        self.device_watch = Watch("device watch", partial(DeviceWatch, context, findings))
        self.pause_watch = Watch("watch on pauses", partial(PauseRate, rate_hz))
        self.timing_watch = Watch("watch on timing", partial(RecentOverruns, rate_hz))
        self._wipes_told: tuple[int, int] | None = None
        self._followed: tuple[object, ...] | None = None
        self._store_generation = context.store.generation
        self._has_last_results = False

    def snapshot(self) -> PlaneSnapshot:
        return PlaneSnapshot(
            None if self.dsp.mismatch else self.dsp.status,
            self.dsp.means_ua,
            self.slow_feedback.setpoints_ua,
            not self.context.shared.permit.refusal,
            self.capture.count,
        )

    def observe(self) -> dict[str, str | None]:
        """Update the plane's parts after a poll, and return the cause of each known alarm."""
        self.reference.observe()
        self.running.matrices.observe()
        self.unasked_opening.observe()
        alarms = {
            "dsp": self.dsp.alarm,
            "loop": self.unasked_opening.alarm,
            "gains": self.running.fault,
        }
        if self.dsp.status:
            loop, devices = self.loop, (self.device_watch.alarm, self.left_out.alarm)
            alarms |= {
                "trip": self.trip_log.alarm,
                "correction": self.correction.alarm,
                "held": loop.held,
                "bpm": loop.masked,
                "firmware": loop.unenforced,
                "ref": self.dsp.stuck_reference,
                "timing": self.timing_watch.alarm,
                "pauses": self.pause_watch.alarm,
                "device": "; ".join(filter(None, devices)) or None,
            }
        return alarms

    async def follow(self) -> str | None:
        """Act on a restart of the IOC, the DSP or the store, or on gains that are new to the IOC.

        Returns news for the operators, if any. If it raises FofbError, call it again later.
        """
        context, dsp = self.context, self.dsp
        operation = Operation("follow", Client(), self.name, patient=True)
        if self._followed is None and dsp.status and await self.measurements.stop_orphan(operation):
            return "stopped an excitation that an earlier IOC had left running"
        await context.store.recall()
        if not self._has_last_results:
            await self.results.read_last()
            self._has_last_results = True
        if self._store_generation != (generation := context.store.generation):
            await self.running.store_again(operation)
            self._store_generation, self._followed = generation, None
        if dsp.status is None or dsp.mismatch:
            return None
        await self.slow_feedback.follow_dsp(operation)
        if self._followed == self._what_runs():
            return None
        async with operation.holding(context.queue):
            following = self._what_runs()  # whatever changes from here on is followed next time
            news = await self.running.follow_dsp(operation)
            if running := self.running.current:
                await context.view.follow(running.machine, running.gains.selection)
            elif bank := dsp.bank:
                await context.view.follow(context.view.machine, bank.gains.selection)
            self._followed = following
        return news or self._wipe_message()

    def _wipe_message(self) -> str | None:
        status = self.dsp.status
        if not (status and status.wipes) or self._wipes_told == (status.boot, status.wipes):
            return None
        self._wipes_told = status.boot, status.wipes
        return (
            "the DSP's window was wiped and has been mended, with no effect on the loop: "
            "see that no core's start-up zeroes it"
        )

    def _what_runs(self) -> tuple[object, ...]:
        """Return a value that changes whenever the running gains must be identified again.

        A new reference does not change it, even where that takes a whole bank.
        """
        status = self.dsp.online()[1]
        return status.boot, status.wipes, status.gains_id, not self.dsp.bank, self.running.loads
