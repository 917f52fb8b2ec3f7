"""Keeps earlier snapshots of the orbit and the currents, against which the latest is judged.

Old baselines show slow drifts, and young ones have little ground motion in them. So some of every
age are kept: two or three for each doubling of it.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Indices

THINNING_RATIO = 0.35
"""A baseline is dropped when the time between its two neighbours is below this fraction of their
age."""
SETTLE_S = 3.0
"""The time for which changes are ignored after a large step of the setpoints, because the magnets
may follow late, or never."""


class OrbitSnapshot(NamedTuple):
    """A snapshot holds the mean orbit and currents over one short interval, for the whole ring."""

    time_s: float
    orbit_um: Floats
    loop_ma: Floats
    """The current that the loop adds to each magnet."""
    setpoints_ma: Floats


class Baselines:
    """The baselines are earlier snapshots, oldest first, with a row in each array for each.

    The last row is the present.
    """

    def __init__(self, bpms: int, correctors: int) -> None:
        self.times_s: Floats = np.zeros(0)
        self.orbits_um: Floats = np.zeros((0, bpms))
        self.currents_ma: Floats = np.zeros((0, correctors))
        self.steps_um: Floats = np.zeros(0)
        """The largest move of the orbit that the currents had made since the snapshot before. The
        magnets' lag makes a snapshot less accurate after a large move."""
        self._setpoints_ma: Floats = np.zeros(correctors)
        self._settled_s = -np.inf

    @property
    def now_s(self) -> float:
        return float(self.times_s[-1]) if len(self.times_s) else 0.0

    def changes(self) -> tuple[Floats, Floats]:
        """Return the change of the orbit (µm) and the currents (mA) since each baseline."""
        return (
            self.orbits_um[-1] - self.orbits_um[:-1],
            self.currents_ma[-1] - self.currents_ma[:-1],
        )

    def add(self, snapshot: OrbitSnapshot, response: Floats, large_um: float) -> None:
        """Append a snapshot, and thin out the older ones.

        Whatever changes while a step of the setpoints settles is left out, if that step moves the
        orbit by more than `large_um`.
        """
        currents_ma = snapshot.loop_ma + snapshot.setpoints_ma
        step_um = 0.0
        if len(self.times_s):
            step_um = np.abs(response @ (currents_ma - self.currents_ma[-1])).max()
            if np.abs(response @ (snapshot.setpoints_ma - self._setpoints_ma)).max() > large_um:
                self._settled_s = snapshot.time_s + SETTLE_S
            if snapshot.time_s < self._settled_s:
                self.orbits_um += snapshot.orbit_um - self.orbits_um[-1]
                self.currents_ma += currents_ma - self.currents_ma[-1]
        self._setpoints_ma = snapshot.setpoints_ma
        self.times_s = times_s = np.append(self.times_s, snapshot.time_s)
        self.orbits_um = np.vstack([self.orbits_um, snapshot.orbit_um])
        self.currents_ma = np.vstack([self.currents_ma, currents_ma])
        self.steps_um = np.append(self.steps_um, step_um)
        crowded = times_s[2:] - times_s[:-2] < THINNING_RATIO * (snapshot.time_s - times_s[2:])
        if len(spare := np.flatnonzero(crowded[1:])):  # the two oldest stay
            self.keep(np.delete(np.arange(len(times_s)), spare[0] + 2))

    def keep(self, rows: Indices | slice) -> None:
        self.times_s, self.orbits_um = self.times_s[rows], self.orbits_um[rows]
        self.currents_ma, self.steps_um = self.currents_ma[rows], self.steps_um[rows]

    def to_json(self) -> dict[str, Any]:
        """Return the two oldest snapshots and the two latest, rounded to 1 nm and 1 µA."""
        rows = [row for row in range(len(self.times_s)) if not 2 <= row < len(self.times_s) - 2]
        arrays = {
            "times_s": self.times_s[rows],
            "orbits_um": self.orbits_um[rows],
            "currents_ma": self.currents_ma[rows],
            "steps_um": self.steps_um[rows],
            "setpoints_ma": self._setpoints_ma,
        }
        return {name: values.round(3).tolist() for name, values in arrays.items()}

    def recall(self, saved: dict[str, Any]) -> None:
        """Restore what `to_json` saved.

        Raises ValueError, and changes nothing, if that is of a ring of another size.
        """
        looks = len(saved["times_s"])
        self.times_s, self.orbits_um, self.currents_ma, self.steps_um, self._setpoints_ma = (
            np.array(saved["times_s"], float),
            np.array(saved["orbits_um"], float).reshape(looks, self.orbits_um.shape[1]),
            np.array(saved["currents_ma"], float).reshape(looks, self.currents_ma.shape[1]),
            np.array(saved.get("steps_um", [0] * looks), float).reshape(looks),
            np.array(saved["setpoints_ma"], float).reshape(self._setpoints_ma.shape),
        )
