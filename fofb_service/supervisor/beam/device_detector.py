"""Tells a BPM that drifts, and a corrector that does not act, from the beam. It has no I/O.

Between an earlier snapshot, the *baseline*, and now, the disturbance at every BPM has changed by

    d = Δy - R ΔI        y: the readings; I: the magnets' currents, setpoints included

A healthy ring's d is made of kicks. A BPM whose offset has grown by b adds b at its own place
alone, whether or not the loop follows it. A corrector that has died adds a kick of -I at its own
place, which keeps equal to its whole current as the loop winds that up. `FaultScores` finds both.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...machine import RingPlane, Selection
from .baselines import Baselines, OrbitSnapshot
from .fault_scores import FaultScores

WEAKEST_MODE = 1e-4
"""The smallest singular value, as a fraction of the largest, along whose mode the loop is taken to
follow a BPM."""

WORST_GAIN_ERROR = 0.1
"""The fraction of a real move of the beam that a BPM may misread, and of a current that a corrector
may misapply."""
MAX_MAGNIFICATION = 1.5
"""A BPM's drift limit is lowered if following that drift would move the beam elsewhere by more than
this multiple of the limit."""
LARGE_MOVE_UM = 10.0
"""A move of the orbit between two snapshots counts as large from this size. During a large move,
the small steps of a drifting BPM are put down to gain errors."""
ALARM_TEXT_HYSTERESIS = 0.1
"""The alarm's text changes only when an offset has changed by this fraction."""

USUAL_UM_PER_MA = 1.0
"""The orbit that a typical corrector makes for 1 mA. A weaker corrector's kick is judged by its
orbit, so that a small gap move cannot be blamed on it."""
EXTRAPOLATION_STEPS = 1.5
"""The number of averaging times by which a current is extrapolated. A mean is half an averaging
time old, and the next comes one averaging time later."""
KICK_MATCH_TOLERANCE = 0.25
"""The fraction by which the missing kick may differ from the corrector's current."""
LARGE_KICK_FACTOR = 5.0
"""A kick of this multiple of the alarm's limit need only match the change in the current, and not
the whole current."""
WINDING_MA, WINDING_S = 2.0, 60.0
"""A current that has grown by this much, within this time, is winding up."""
LONGEST_WINDING_S = 3600.0
"""The age of the oldest baseline that is searched for a dead corrector. A kick that takes longer to
grow is put down to ground motion."""
CLEAR_S = 10.0
"""A dead corrector is cleared once the loop has been closed on it for this long with no sign of the
fault."""


@dataclass
class Drift:
    um: float
    reported_um: float
    """The offset that the alarm reports. It follows `um` in steps, so that the alarm's text does
    not change with every snapshot."""


class DeviceDetector:
    """The detector finds drifting BPMs and dead correctors from a series of orbit snapshots.

    Give it a snapshot every few tenths of a second. Devices are zero-based. `limit_um` is the
    offset at which a BPM is reported, and `limit_ma` the missing current at which a corrector is. A
    gap move at a corrector's own place looks just like its wind-up, so `limit_ma` must be above the
    site's gap moves. `monitored` lists the BPMs that the snapshots hold.
    """

    def __init__(
        self,
        machine: RingPlane,
        selection: Selection,
        limit_um: float,
        limit_ma: float,
        monitored: Indices | None = None,
    ) -> None:
        self._limit_um, self._limit_ma = limit_um, limit_ma
        self._monitored = np.arange(machine.shape[0]) if monitored is None else monitored
        self.drifts: dict[int, Drift] = {}
        """The BPMs that disagree with the ring, in use or not. The rest are judged without them."""
        self.dead: dict[int, float] = {}
        """The correctors that are thought dead, in use or not, and when each last seemed so."""
        self.baselines = Baselines(*machine.shape)
        self._previous_suspects: set[tuple[int, bool]] = set()
        self.follow(machine, selection)

    def follow(self, machine: RingPlane, selection: Selection) -> None:
        """Take the matrix and the devices that now run. The baselines hold for any matrix."""
        self.machine, self.selection = machine, selection
        self._response = R = machine.known_response
        known = np.flatnonzero(R.any(axis=1) & ~machine.dead_bpms)
        self._known = np.intersect1d(known, self._monitored)
        slow = R[:, selection.slow]
        moves = np.abs(slow @ np.linalg.pinv(slow[selection.bpms], WEAKEST_MODE)).max(axis=0)
        self._limits_um = np.full(len(R), float(self._limit_um))
        self._limits_um[selection.bpms] /= np.maximum(1, moves / MAX_MAGNIFICATION)
        self._peaks_um_per_ma = np.abs(R).max(axis=0)
        self._fit: FaultScores | None = None

    @property
    def alarm(self) -> str | None:
        return self.describe(self.selection.bpms)

    def describe(self, bpms: Indices) -> str | None:
        """Describe the faults of these BPMs and of the correctors in use, or return None."""
        causes = [
            f"{self.machine.name_bpms([bpm])} drifts, by {drift.reported_um:+.0f} um"
            for bpm, drift in sorted(self.drifts.items())
            if bpm in bpms
        ]
        if dead := [c for c in sorted(self.dead) if c in self.selection.correctors]:
            verb = "do" if len(dead) > 1 else "does"
            causes.append(f"{self.machine.name_correctors(dead)} {verb} not act")
        return "; ".join(causes) or None

    def update(self, snapshot: OrbitSnapshot, closed: bool) -> None:
        """Add a snapshot and update the findings. `closed` is whether the feedback is on."""
        self.baselines.add(snapshot, self._response, self._limit_um)
        if len(self.baselines.times_s) < 2 or (fit := self._fault_scores()) is None:
            return
        orbits_um, currents_ma = self.baselines.changes()
        disturbances_um = orbits_um - currents_ma @ self._response.T
        scores, now_s = fit.scores(disturbances_um), self.baselines.now_s
        self.dead |= dict.fromkeys(self._suspect_correctors(fit, scores, currents_ma), now_s)
        for corrector, seen_s in list(self.dead.items()):
            if not closed or corrector not in self.selection.correctors:
                self.dead[corrector] = now_s
            elif now_s - seen_s > CLEAR_S:
                del self.dead[corrector]
        if dead := list(self.dead):  # their wind-up would hide any BPM
            disturbances_um += currents_ma[:, dead] @ self._response[:, dead].T
            scores = fit.scores(disturbances_um)
        self._track_drifts(fit, disturbances_um, orbits_um)
        if fit is self._fit:  # or else a BPM has just been taken back
            self._find_drifts(fit, scores, orbits_um)

    def accept_readings(self, bpms: Indices) -> None:
        """Accept these BPMs' present readings as right, and drop all but the last baseline."""
        self.drifts = {bpm: drift for bpm, drift in self.drifts.items() if bpm not in bpms}
        self.baselines.keep(slice(-1, None))
        self._fit = None

    def to_json(self) -> dict[str, Any]:
        """Return the state that `recall` needs after a restart."""
        drifts = [[bpm, drift.um] for bpm, drift in self.drifts.items()]
        return {"drifts": drifts, "dead": list(self.dead), "looks": self.baselines.to_json()}

    def recall(self, saved: dict[str, Any]) -> None:
        """Restore the state that `to_json` saved.

        A corrector that has been found dead meanwhile stays so. Raises, and changes nothing, if the
        state is malformed or is of a ring of another size.
        """
        bpms, correctors = map(range, self.machine.shape)
        drifts = {bpms[bpm]: Drift(float(um), float(um)) for bpm, um in saved["drifts"]}
        dead = [correctors[corrector] for corrector in [*saved["dead"], *self.dead]]
        self.baselines.recall(saved["looks"])
        self.drifts, self.dead, self._fit = drifts, dict.fromkeys(dead, self.baselines.now_s), None

    def _fault_scores(self) -> FaultScores | None:
        if self._fit is None:
            rows = np.setdiff1d(self._known, list(self.drifts))
            self._fit = FaultScores(self._response, rows) if len(rows) > 1 else None
        return self._fit

    def _find_drifts(self, fit: FaultScores, scores: Floats, orbits_um: Floats) -> None:
        """Add to `drifts` any BPM whose offset has passed its limit.

        Two baselines must agree in two successive snapshots, because any one snapshot may hold a
        glitch.
        """
        bpms = np.abs(scores[:, : orbits_um.shape[1]]).argmax(axis=1)
        offsets_um = scores[np.arange(len(bpms)), bpms] * fit.units[bpms]
        found: dict[tuple[int, bool], list[float]] = {}
        if len(rows := np.flatnonzero(np.abs(offsets_um) >= self._limits_um[bpms])):
            for row in rows[fit.stand_out(bpms[rows], scores[rows])]:
                bpm, um = int(bpms[row]), float(offsets_um[row])
                moves_um = orbits_um[row, fit.rows] - um * (fit.rows == bpm)
                if abs(um) > WORST_GAIN_ERROR * np.abs(moves_um).max():
                    found.setdefault((bpm, um > 0), []).append(um)
        odd = {key for key, ums in found.items() if len(ums) > 1}
        for bpm, rising in odd & self._previous_suspects:
            um = max(found[bpm, rising], key=abs)
            self.drifts[bpm], self._fit = Drift(um, um), None
        self._previous_suspects = odd

    def _track_drifts(self, fit: FaultScores, disturbances_um: Floats, orbits_um: Floats) -> None:
        """Update the offsets of the drifting BPMs, and clear those that have recovered.

        The offsets are summed from one snapshot to the next, so that they do not depend on the age
        of any baseline.
        """
        if not self.drifts:
            return
        offsets_um = disturbances_um - fit.expected_um(disturbances_um)
        moved_um = np.abs([disturbances_um[-1, fit.rows], orbits_um[-1, fit.rows]]).max()
        for bpm, drift in list(self.drifts.items()):
            if moved_um < LARGE_MOVE_UM or abs(offsets_um[-1, bpm]) > WORST_GAIN_ERROR * moved_um:
                drift.um += float(offsets_um[-1, bpm])
            # A repair takes off the part that came before every baseline too, and so may overshoot.
            if -1 < drift.um * np.sign(drift.reported_um) / self._limits_um[bpm] < 0.5:
                self.baselines.orbits_um[:-1, bpm] += offsets_um[:, bpm]  # or its return is a drift
                del self.drifts[bpm]
                self._fit = None
            elif abs(drift.um - drift.reported_um) > max(
                1, ALARM_TEXT_HYSTERESIS * abs(drift.reported_um)
            ):
                drift.reported_um = drift.um

    def _suspect_correctors(self, fit: FaultScores, scores: Floats, gains_ma: Floats) -> list[int]:
        """Return the correctors whose current has had no effect on the beam.

        `scores` and `gains_ma`, which is the change in the currents, have a row for each baseline.
        """
        bpms, peaks = self.machine.shape[0], self._peaks_um_per_ma
        ages_s = self.baselines.now_s - self.baselines.times_s[:-1]
        kicks_ma = scores[:, bpms:] * fit.units[bpms:]
        least_um = self._limit_ma * USUAL_UM_PER_MA
        large = np.abs(kicks_ma) * peaks > (1 - KICK_MATCH_TOLERANCE) * least_um
        rows, correctors = np.nonzero(large & (ages_s < LONGEST_WINDING_S)[:, None])
        if not len(rows):
            return []

        # From here on, each array has an element for each such kick.
        missing_ma, gained_ma = -kicks_ma[rows, correctors], gains_ma[rows, correctors]
        coming_ma = EXTRAPOLATION_STEPS * gains_ma[-1, correctors]

        def is_missing(ma: Floats, times: float) -> Mask:
            return np.asarray(
                (np.abs(missing_ma - ma) < KICK_MATCH_TOLERANCE * np.abs(ma))
                & (np.abs(ma + coming_ma) > times * self._limit_ma)
                & (np.abs(ma) * peaks[correctors] > times * least_um)
            )

        whole = is_missing(self.baselines.currents_ma[-1, correctors], 1)
        lately_ma = gains_ma[ages_s < WINDING_S]
        rise_ma, fall_ma = lately_ma.max(axis=0, initial=0), -lately_ma.min(axis=0, initial=0)
        winding = np.where(missing_ma > 0, rise_ma[correctors], fall_ma[correctors]) > WINDING_MA
        dropped = np.abs(missing_ma - gained_ma) > np.abs(missing_ma) / 2
        signs = (whole & (winding | dropped)) | (is_missing(gained_ma, LARGE_KICK_FACTOR) & winding)
        blurs_um = self.baselines.steps_um[:-1] + self.baselines.steps_um[-1]
        misapplied_um = WORST_GAIN_ERROR * (np.abs(gains_ma * peaks).max(axis=1) + blurs_um)
        signs &= np.abs(missing_ma) * peaks[correctors] > misapplied_um[rows]
        rows, correctors = rows[signs], correctors[signs]

        # To save time, each corrector is tried on the one baseline where it scores best.
        shares = np.abs(scores[rows, bpms + correctors]) / np.linalg.norm(scores, axis=1)[rows]
        order = np.argsort(-shares)
        correctors, best = np.unique(correctors[order], return_index=True)
        rows = rows[order[best]]
        alone = fit.stand_out(bpms + correctors, scores[rows])
        return list(map(int, correctors[alone]))
