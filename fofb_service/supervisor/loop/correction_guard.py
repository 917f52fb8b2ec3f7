"""Feeds one plane's `CorrectionLimit` from the polls, and says what its findings forbid."""

import logging
import math
from dataclasses import replace

from ...counters import wrapped
from ...dsp import Status, Trip, TripCause
from ...errors import FofbError
from ..context import PlaneContext
from .correction import DSP_MEANS_LAG_S, CorrectionLimit, CorrectionSnapshot, Excess
from .slow_feedback import SlowFeedback

log = logging.getLogger(__name__)

SAVE_S = 1.0
"""The least time between two writes of the limit's accounts to the store."""


class CorrectionGuard:
    """The guard applies `correction_limit_um` after each poll.

    It never waits for the store. If the store has not been read, it starts from the present
    currents.
    """

    def __init__(self, plane: PlaneContext, slow_feedback: SlowFeedback) -> None:
        self._plane, self._slow_feedback = plane, slow_feedback
        self._limit = CorrectionLimit(plane.table, plane.config.dsp.ramp_s)
        self._accounts = plane.keep("correction", "", str, str)
        self._untripped_stop = plane.keep("correction_stop", "", str, str)
        """The reason that the loop was stopped, where the firmware could not latch that as a
        trip."""
        self._sample: int | None = None
        self._unenergised: Status | None = None
        self._time_s, self._saved_s = 0.0, -math.inf

    @property
    def alarm(self) -> str | None:
        status = self._plane.dsp.status
        if status and status.trip and status.trip.cause in (TripCause.CORRECTION, TripCause.STALE):
            return status.trip.describe(self._plane.machine)
        return self.refusal

    @property
    def refusal(self) -> str | None:
        """Return why the loop may not close, beyond any trip.

        Resuming would carry the fault further.
        """
        if self.latched:
            return f"{self.latched}; RESET first"
        status = self._plane.dsp.status
        if self._limit.excess and status and status.held:
            return "the held currents are past correction_limit_um: check the BPMs, and Open first"
        return None

    @property
    def latched(self) -> str:
        """Return the words that were last given to `latch`."""
        return self._untripped_stop.value if self._untripped_stop.known else ""

    @property
    def lacks_means(self) -> bool:
        """Return whether the limit is set, but neither firmware nor stream gives the currents."""
        plane = self._plane
        on_stream = len(plane.view.source.correctors) == plane.machine.shape[1]
        has_means = plane.dsp.can.mean_outputs or on_stream
        return plane.table.correction_limit_um is not None and not has_means

    def observe(self) -> Excess | None:
        """Return the excess if the feedback must be stopped. Call it after each poll."""
        plane, dsp = self._plane, self._plane.dsp
        status, bank = dsp.status, dsp.bank
        if not (plane.table.correction_limit_um and status and bank):
            return None
        try:
            means_ua = -1e6 * self._slow_feedback.mean_amps
        except FofbError:  # ALARM:FIRMWARE or ALARM:STREAM says why
            return None
        self._advance_clock(status)
        snapshot = CorrectionSnapshot(
            self._time_s,
            status,
            bank.gains.selection,
            bank.reference_nm,
            plane.view.machine.known_response,
            means_ua,
            self._slow_feedback.setpoints_ua,
            DSP_MEANS_LAG_S if dsp.can.mean_outputs else 0.0,
        )
        # The loop may have been open only between two calls, and the means that were read lag.
        if (opened := dsp.last_unenergised) and opened is not self._unenergised:
            self._unenergised = opened
            self._limit.observe(replace(snapshot, status=opened, means_ua=0 * means_ua))
        excess = self._limit.observe(snapshot) if status.energised else None
        if self._time_s >= self._saved_s + SAVE_S and self._limit.worth_saving:
            self._accounts.value, self._saved_s = self._limit.to_json(), self._time_s
        return excess

    def trip_for(self, excess: Excess) -> Trip:
        return Trip(TripCause.CORRECTION, excess.bpm, round(1e3 * excess.um), self._sample or 0)

    def latch(self, words: str) -> None:
        """Latch the cause of a stop that older firmware cannot make into a trip.

        Empty `words` clear it.
        """
        self._untripped_stop.value = words

    def _advance_clock(self, status: Status) -> None:
        if self._sample is None:
            self._recall()
        else:
            self._time_s += (
                wrapped(status.sample - self._sample) / self._plane.config.sample_rate_hz
            )
        self._sample = status.sample

    def _recall(self) -> None:
        if self._accounts.known and self._accounts.value:
            try:
                self._limit.recall(self._accounts.value)
            except ValueError as error:
                log.warning("the stored %s is passed over: %s", self._accounts.name, error)
