"""Feeds one plane's `DeviceDetector` from the stream, and keeps its findings across restarts."""

import json
from typing import Any

import numpy as np

from ...arrays import Floats, Indices
from ...dsp import Status
from ...monitor import PlaneView
from ..context import PlaneContext
from ..loop.permit import Permit
from ..loop.slow_feedback import SlowFeedback
from .baselines import Look
from .device_detector import DeviceDetector

LOOK_S = 0.2
"""A dead corrector can be wound up by 100 mA in a second."""
HURRIED_LOOK_S = 0.05
"""Or by far more, on a small ring. So a look is cut short once an output has moved by the limit."""
STILL_SHARE, STILL_S = 0.2, 1.5
"""The DSP's means lag the stream. They count once no controlled BPM has moved by this share of the
limit, from one look to the next, for six of their time constants."""
SAVE_S = 60.0
"""Looks are also saved when the orbit comes to rest, as gain errors blur those before a move."""


class DeviceWatch:
    """It only raises an alarm. Its time is the stream's, and stands still while that does."""

    def __init__(
        self, plane: PlaneContext, view: PlaneView, slow_feedback: SlowFeedback, permit: Permit
    ) -> None:
        self._dsp, self._view, self._slow_feedback = plane.dsp, view, slow_feedback
        self._permit = permit
        self._limit_um, self._limit_ma = plane.table.drift_alarm_um, plane.table.dead_alarm_ma
        self._detector = DeviceDetector(
            view.machine, view.selection, self._limit_um, self._limit_ma, view.source.bpms
        )
        self._saved = plane.keep("device_watch", self._detector.to_json(), self._recall)
        self._sums, self._means = view.source.sums, np.zeros(len(view.source.columns))
        self._orbit_um: Floats = np.zeros(plane.machine.shape[0])
        self._time_s = self._moved_s = self._saved_s = 0.0

    @property
    def alarm(self) -> str | None:
        """A masked or silent BPM has an alarm of its own."""
        named = self._detector.drifts or self._detector.dead
        return self._detector.describe(self._steering_bpms()) if named else None

    @property
    def dead_correctors(self) -> list[int]:
        """Zero-based: those that are thought not to act, in use or not."""
        return sorted(self._detector.dead)

    def accept_readings(self) -> None:
        """The orbit has been captured."""
        self._detector.accept_readings(self._steering_bpms())
        self._save()

    def observe(self) -> None:
        """Call it after each poll."""
        view, detector = self._view, self._detector
        (frames_before, sums_before), (frames, sums) = self._sums, (now := view.source.sums)
        seconds = (frames - frames_before) / view.source.rate_hz
        if not self._limit_um or seconds < HURRIED_LOOK_S:
            return
        means = (sums - sums_before) / (1e3 * (frames - frames_before))
        moves_ma = np.abs(means - self._means)[len(view.source.bpms) :]
        if seconds < LOOK_S and moves_ma.max(initial=0) < self._limit_ma:
            return
        self._sums, self._means, self._time_s = now, means, self._time_s + seconds
        if detector.machine is not view.machine or detector.selection is not view.selection:
            detector.follow(view.machine, view.selection)
        if (status := self._dsp.status) is None or self._dsp.mismatch or self._permit.refusal:
            return
        if look := self._look(means, status):
            named = set(detector.drifts), set(detector.dead)
            detector.look(look, status.state.feedback)
            changed = named != (set(detector.drifts), set(detector.dead))
            came_to_rest = self._saved_s <= self._moved_s < self._time_s
            if changed or came_to_rest or self._time_s > self._saved_s + SAVE_S:
                self._save()

    def _look(self, means: Floats, status: Status) -> Look | None:
        """`means` are the monitored BPMs' in µm, and then the monitored outputs' in mA."""
        source, (bpms, correctors) = self._view.source, self._view.machine.shape
        orbit_um, outputs_ma = np.zeros(bpms), means[len(source.bpms) :]
        orbit_um[source.bpms] = means[: len(source.bpms)]
        moves_um = np.abs(orbit_um - self._orbit_um)[self._steering_bpms()]
        self._orbit_um = orbit_um
        if moves_um.max(initial=0) > STILL_SHARE * self._limit_um:
            self._moved_s = self._time_s
        if not orbit_um.any():  # no beam
            return None
        if len(outputs_ma) == correctors and (outputs_ma.any() or not status.energised):
            loop_ma = -outputs_ma
        elif self._dsp.can.mean_outputs and self._time_s > self._moved_s + STILL_S:
            loop_ma = 1e3 * self._slow_feedback.mean_amps
        else:
            return None
        return Look(self._time_s, orbit_um, loop_ma, self._slow_feedback.setpoints_ua / 1e3)

    def _steering_bpms(self) -> Indices:
        status, snapshot = self._dsp.status, self._view.source.snapshot
        silent = snapshot.spectra.silent_bpms.tolist() if snapshot else []
        idle, bpms = [*silent, *(status.masked if status else [])], self._view.selection.bpms
        return np.setdiff1d(bpms, idle) if idle else bpms

    def _save(self) -> None:
        self._saved.value, self._saved_s = self._detector.to_json(), self._time_s

    def _recall(self, text: str) -> dict[str, Any]:
        saved: dict[str, Any] = json.loads(text)
        if self._limit_um:
            self._detector.recall(saved)
        self._time_s = self._moved_s = self._saved_s = self._detector.baselines.now_s
        return saved
