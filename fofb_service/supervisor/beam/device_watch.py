"""Feeds one plane's `DeviceDetector` from the stream, and keeps its findings across restarts."""

import json
import logging
from typing import Any

import numpy as np

from ...arrays import Floats, Indices
from ...dsp import Status
from ...store import Kept
from ..context import PlaneContext
from .baselines import OrbitSnapshot
from .device_detector import DeviceDetector
from .watch import PlaneSnapshot

log = logging.getLogger(__name__)

AVERAGING_S = 0.2
"""The usual averaging time of a snapshot. It is short, as a dead corrector can be wound up by 100
mA a second."""
MIN_AVERAGING_S = 0.05
"""The shortest averaging time, used when an output has moved by `dead_alarm_ma`."""
STILL_SHARE, STILL_S = 0.2, 1.5
"""The DSP's mean outputs lag the stream. They are used only once no controlled BPM has moved by
STILL_SHARE of the drift limit between two snapshots for STILL_S, which is six of their time
constants."""
SAVE_S = 60.0
"""The longest time between two saves of the baselines. They are also saved when the orbit comes to
rest, because gain errors spoil the baselines from before a move."""


Findings = Kept[dict[str, Any] | None]


def keep_findings(plane: PlaneContext) -> Findings:
    """Return the stored findings from which each new `DeviceWatch` of the plane goes on."""
    return plane.keep("device_watch", None, json.loads)


class DeviceWatch:
    """This `Watcher` raises the alarm for drifting BPMs and dead correctors.

    Its clock is the stream's, and stands still while the stream does.

    It does not wait for the store. It goes on from the stored findings once those have been read.
    """

    def __init__(self, plane: PlaneContext, findings: Findings) -> None:
        view, self._has_recalled = plane.view, False
        self._view, self._findings, self._captures = view, findings, -1
        self._limit_um, self._limit_ma = plane.table.drift_alarm_um, plane.table.dead_alarm_ma
        self._detector = DeviceDetector(
            view.machine, view.selection, self._limit_um, self._limit_ma, view.source.bpms
        )
        self._sums, self._means = view.source.sums, np.zeros(len(view.source.columns))
        self._orbit_um: Floats = np.zeros(plane.machine.shape[0])
        self._time_s = self._moved_s = self._saved_s = 0.0

    @property
    def dead_correctors(self) -> list[int]:
        """Return the zero-based correctors that are thought not to act, in use or not."""
        return sorted(self._detector.dead)

    def observe(self, snapshot: PlaneSnapshot) -> str | None:
        """Update the detector, and return the cause of the alarm or None.

        A masked or silent BPM has an alarm of its own, and so is not named here.
        """
        detector = self._detector
        if self._findings.known and not self._has_recalled:
            self._recall()
        if 0 <= self._captures < snapshot.captures:  # an operator has accepted the readings
            detector.accept_readings(self._steering_bpms(snapshot.status))
            self._save()
        self._captures = snapshot.captures
        self._update_detector(snapshot)
        named = detector.drifts or detector.dead
        return detector.describe(self._steering_bpms(snapshot.status)) if named else None

    def _recall(self) -> None:
        detector, self._has_recalled = self._detector, True
        if self._findings.value and self._limit_um:
            try:
                detector.recall(self._findings.value)
            except (ValueError, LookupError, TypeError, OverflowError) as error:
                log.warning("the stored %s is passed over: %s", self._findings.name, error)
        self._time_s = self._moved_s = self._saved_s = detector.baselines.now_s

    def _update_detector(self, snapshot: PlaneSnapshot) -> None:
        """Give the detector the stream's means since the last snapshot, if one is due."""
        view, detector = self._view, self._detector
        (frames_before, sums_before), (frames, sums) = self._sums, (now := view.source.sums)
        seconds = (frames - frames_before) / view.source.rate_hz
        if not self._limit_um or seconds < MIN_AVERAGING_S:
            return
        means = (sums - sums_before) / (1e3 * (frames - frames_before))
        moves_ma = np.abs(means - self._means)[len(view.source.bpms) :]
        if seconds < AVERAGING_S and moves_ma.max(initial=0) < self._limit_ma:
            return
        self._sums, self._means, self._time_s = now, means, self._time_s + seconds
        if detector.machine is not view.machine or detector.selection is not view.selection:
            detector.follow(view.machine, view.selection)
        if (status := snapshot.status) is None or not snapshot.has_permit:
            return
        if orbit := self._orbit_snapshot(means, status, snapshot):
            named = set(detector.drifts), set(detector.dead)
            detector.update(orbit, status.state.feedback)
            changed = named != (set(detector.drifts), set(detector.dead))
            came_to_rest = self._saved_s <= self._moved_s < self._time_s
            if changed or came_to_rest or self._time_s > self._saved_s + SAVE_S:
                self._save()

    def _orbit_snapshot(
        self, means: Floats, status: Status, snapshot: PlaneSnapshot
    ) -> OrbitSnapshot | None:
        """Make a snapshot, or return None if there is no beam or the loop's currents are unknown.

        `means` holds the monitored BPMs in µm, and then the monitored outputs in mA.
        """
        source, (bpms, correctors) = self._view.source, self._view.machine.shape
        orbit_um, outputs_ma = np.zeros(bpms), means[len(source.bpms) :]
        orbit_um[source.bpms] = means[: len(source.bpms)]
        moves_um = np.abs(orbit_um - self._orbit_um)[self._steering_bpms(status)]
        self._orbit_um = orbit_um
        if moves_um.max(initial=0) > STILL_SHARE * self._limit_um:
            self._moved_s = self._time_s
        if not orbit_um.any():  # no beam
            return None
        if len(outputs_ma) == correctors and (outputs_ma.any() or not status.energised):
            loop_ma = -outputs_ma
        elif len(snapshot.means_ua) and self._time_s > self._moved_s + STILL_S:
            loop_ma = -snapshot.means_ua / 1e3
        else:
            return None
        return OrbitSnapshot(self._time_s, orbit_um, loop_ma, snapshot.setpoints_ua / 1e3)

    def _steering_bpms(self, status: Status | None) -> Indices:
        snapshot = self._view.source.snapshot
        silent = snapshot.spectra.silent_bpms.tolist() if snapshot else []
        idle, bpms = [*silent, *(status.masked if status else [])], self._view.selection.bpms
        return np.setdiff1d(bpms, idle) if idle else bpms

    def _save(self) -> None:
        if self._has_recalled:
            self._findings.value, self._saved_s = self._detector.to_json(), self._time_s
