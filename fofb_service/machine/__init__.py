"""Describes one plane of a ring as a `RingPlane`, from a configuration or a built-in model."""

from .array import ARRAY_NAMES, FAST, SLOW, Array, ArrayDynamics, for_correctors
from .devices import DeviceDynamics, MeasuredDevices
from .dynamics import Dynamics
from .filter import Filter, Parallel, Series, Transfer, constant, hold_pole, lag
from .load import load_machine, load_machines
from .machine import RingPlane, Selection, orbit_modes
from .sources import matrices_in

__all__ = [
    "ARRAY_NAMES",
    "FAST",
    "SLOW",
    "Array",
    "ArrayDynamics",
    "DeviceDynamics",
    "Dynamics",
    "Filter",
    "MeasuredDevices",
    "Parallel",
    "RingPlane",
    "Selection",
    "Series",
    "Transfer",
    "constant",
    "for_correctors",
    "hold_pole",
    "lag",
    "load_machine",
    "load_machines",
    "matrices_in",
    "orbit_modes",
]
