"""`RingPlane`, one plane of a ring with its dynamics, from a configuration or built in."""

from .devices import DeviceDynamics, MeasuredDevices
from .dynamics import ArrayDynamics, Dynamics
from .filter import Filter, Parallel, hold_pole, lag
from .load import load_machine, load_machines
from .machine import RingPlane, Selection, orbit_modes
from .sources import matrices_in

__all__ = [
    "ArrayDynamics",
    "DeviceDynamics",
    "Dynamics",
    "Filter",
    "MeasuredDevices",
    "Parallel",
    "RingPlane",
    "Selection",
    "hold_pole",
    "lag",
    "load_machine",
    "load_machines",
    "matrices_in",
    "orbit_modes",
]
