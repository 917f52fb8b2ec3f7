"""Tells a BPM that drifts, and a corrector that does not act, from the beam. It has no I/O.

Between an earlier look, the *baseline*, and now, the disturbance at every BPM has changed by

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
"""Of the strongest: the loop is taken not to follow a BPM along a weaker one."""

WORST_GAIN_ERROR = 0.1
"""So much of a real move of the beam may be misread, and of a current misapplied."""
MAX_MAGNIFICATION = 1.5
"""A BPM is named early if following it would move the beam elsewhere by more limits than this."""
LARGE_MOVE_UM = 10.0
"""In one look. Across such a move, a named BPM's small steps are put down to gain errors."""
ALARM_TEXT_HYSTERESIS = 0.1
"""The alarm's text changes when an offset has changed by this share."""

USUAL_UM_PER_MA = 1.0
"""A weaker corrector's kick counts by its orbit, so that a small gap move cannot name it."""
EXTRAPOLATION_STEPS = 1.5
"""A mean is half a look old, and the next comes a look later."""
KICK_MATCH_TOLERANCE = 0.25
"""How nearly the kick must equal the current."""
LARGE_KICK_FACTOR = 5.0
"""A kick of this many times the least need only equal what the current has gained."""
WINDING_MA, WINDING_S = 2.0, 60.0
"""A current that has grown by this much, within this time, is winding up."""
LONGEST_WINDING_S = 3600.0
"""A kick that takes longer to grow is the ground's."""
CLEAR_S = 10.0
"""A corrector acts again once the loop has been closed on it for this long, with no sign."""


@dataclass
class Drift:
    um: float
    reported_um: float
    """It follows `um` in steps, so that the alarm's text does not change at every look."""


class DeviceDetector:
    """Give it a look every few tenths of a second. Devices are zero-based.

    `limit_um` is the offset at which a BPM is named, and `limit_ma` the missing current at which a
    corrector is. A gap move at a corrector's own place looks just like its wind-up, so that must be
    above the site's gap moves. `monitored` are the BPMs that looks have.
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
        """The faults of these BPMs, and of the correctors in use."""
        causes = [
            f"{self.machine.name_bpms([bpm])} drifts, by {drift.reported_um:+.0f} um"
            for bpm, drift in sorted(self.drifts.items())
            if bpm in bpms
        ]
        if dead := [c for c in sorted(self.dead) if c in self.selection.correctors]:
            verb = "do" if len(dead) > 1 else "does"
            causes.append(f"{self.machine.name_correctors(dead)} {verb} not act")
        return "; ".join(causes) or None

    def look(self, look: OrbitSnapshot, closed: bool) -> None:
        """`closed` is whether the loop is following the BPMs."""
        self.baselines.add(look, self._response, self._limit_um)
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
        """Take what these BPMs now read as right, and start again from the last look."""
        self.drifts = {bpm: drift for bpm, drift in self.drifts.items() if bpm not in bpms}
        self.baselines.keep(slice(-1, None))
        self._fit = None

    def to_json(self) -> dict[str, Any]:
        """What `recall` needs to go on after a restart."""
        drifts = [[bpm, drift.um] for bpm, drift in self.drifts.items()]
        return {"drifts": drifts, "dead": list(self.dead), "looks": self.baselines.to_json()}

    def recall(self, saved: dict[str, Any]) -> None:
        """Go on from saved looks. A corrector that has been named meanwhile stays named.

        Raises, and changes nothing, if it is nonsense or of a ring of another size.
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
        """Two baselines must agree, in two looks running, as any one look may hold a glitch."""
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
        """Add up their steps from look to look, so that no baseline can grow too old for them."""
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
        """`scores`, and what the currents have gained, have a row for each baseline."""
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
