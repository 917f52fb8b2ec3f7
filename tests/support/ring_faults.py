"""The faults that a history has given its ring, and what each is doing at present."""

from dataclasses import dataclass

import numpy as np

TAIL_S = 0.03
"""A fault that ends in one block of samples may still show its effect in the next."""


@dataclass(frozen=True, eq=False)
class Episode:
    kind: str
    devices: np.ndarray
    """It is true for each BPM, or dead corrector, that the fault takes."""
    start: float
    stop: float
    um: float


class RingFaults:
    """The ring has as many correctors as BPMs. An injection is no fault, and is not recorded."""

    def __init__(self, world):
        self._world, self._size = world, world.model.shape[0]
        self._episodes, self._at_work = [], []
        self.ever_dead = set()
        """The zero-based correctors that have been dead."""
        self.last_at_work = -np.inf

    def add(self, fault):
        self._world.ring.add_fault(fault)
        if fault.kind == "injection":
            return
        numbers, now = np.arange(self._size) + 1, self._world.now
        taken = numbers if fault.devices == "all" else fault.devices or [fault.device]
        devices = np.isin(numbers, taken)
        self._episodes.append(Episode(fault.kind, devices, now, now + fault.for_s, fault.um))
        if fault.kind == "dead_corrector":
            self.ever_dead |= set(np.flatnonzero(devices))

    def advance(self):
        """Call it after each block."""
        now = self._world.now
        self._episodes = [each for each in self._episodes if now < each.stop + TAIL_S]
        self._at_work = [each for each in self._episodes if each.start < now]
        if self._at_work:
            self.last_at_work = now

    def at_work(self, *kinds):
        return [each for each in self._at_work if each.kind in kinds]

    def devices(self, kind):
        """Return a mask of the devices that have this fault at the end of the block."""
        lasting = [each.devices for each in self.at_work(kind) if self._world.now < each.stop]
        return sum(lasting, np.zeros(self._size, bool))

    def offsets_um(self, episodes):
        """Return what these jumps and drifts add to each reading."""
        offsets_um = np.zeros(self._size)
        for each in episodes:
            age_s = self._world.now - each.start if each.kind == "drift" else 1
            offsets_um += each.um * age_s * each.devices
        return offsets_um
