"""`Machine`, one plane of a ring with its dynamics, from a configuration or a built-in lattice."""

from .devices import DeviceDynamics, MeasuredDevices
from .dynamics import ArrayDynamics, Dynamics
from .filter import Filter, Parallel, hold_pole, lag
from .load import load_machine, load_machines
from .machine import Machine, Selection, orbit_modes
from .sources import matrices_in

__all__ = [
    "ArrayDynamics",
    "DeviceDynamics",
    "Dynamics",
    "Filter",
    "Machine",
    "MeasuredDevices",
    "Parallel",
    "Selection",
    "hold_pole",
    "lag",
    "load_machine",
    "load_machines",
    "matrices_in",
    "orbit_modes",
]
