"""From the runtime's outputs to the fields that the beam sees, through a machine's dynamics."""

import numpy as np

from ..arrays import Floats, Int32s
from ..machine import Filter, Machine
from .lifting import lifted, order_of


class Magnets:
    """An output cannot reach a BPM for `span` samples, so that many fields are known ahead."""

    def __init__(self, machine: Machine) -> None:
        plants = machine.dynamics.plants
        self.span = min(int(np.flatnonzero(plant.b)[0]) for plant in plants)
        alike = machine.dynamics.slow == machine.dynamics.fast or not machine.fast.any()
        self._filters = [Filter(p.b[self.span :], p.a) for p in plants[: 1 if alike else 2]]
        self._order = max(map(order_of, self._filters))
        self._matrices: dict[int, Floats] = {}
        # A column for each magnet: its filter's state, and then the inputs still on their way.
        self._pipeline = np.zeros((self._order + self.span, machine.shape[1]))
        self._state, self._inputs = np.vsplit(self._pipeline, [self._order])
        self._fast = np.tile(machine.fast, (len(self._pipeline), 1))

    def fields(self, count: int) -> Floats:
        """The next `count` <= `span` samples x correctors, in µA. `drive` must follow."""
        order, rows = self._order, self._order + count
        if count not in self._matrices:
            self._matrices[count] = np.vstack([lifted(f, count, order) for f in self._filters])
        result = self._matrices[count].dot(self._pipeline[:rows])
        if len(result) > rows:  # every magnet has been through both arrays' filters
            np.putmask(result[:rows], self._fast[:rows], result[rows:])
        self._state[:] = result[:order]
        fields: Floats = result[order:rows].astype(np.float32)
        return fields

    def drive(self, inputs_ua: Int32s | Floats) -> None:
        """What the magnets were asked for during the samples that `fields` has just given."""
        count = len(inputs_ua)
        if count < self.span:
            self._inputs[:-count] = self._inputs[count:]
        self._inputs[-count:] = inputs_ua

    def flush(self) -> None:
        """Zero what has died away, as subnormal numbers would slow the products."""
        self._state[np.abs(self._state) < 1e-9] = 0
