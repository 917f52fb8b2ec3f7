"""Defines the context that the parts of one plane's supervisor share."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..config import Config, Plane, PlaneConfig
from ..machine import RingPlane
from ..monitor import PlaneView
from ..store import AsyncStore, Kept
from ..worker import DiskWorker
from .card import DspState
from .compute_process import ComputeProcess
from .operation import Resource
from .permit import Permit

T = TypeVar("T")


@dataclass(frozen=True)
class Facilities:
    """The facilities are the store, process, threads and locks that both planes share."""

    store: AsyncStore
    permit: Permit
    process: ComputeProcess
    matrix_disk: DiskWorker
    """The thread that looks at matrix files. COMPUTE's process is the one that reads them."""
    state_disk: DiskWorker
    """The thread for the measurements under `state_dir`."""
    post_mortem_disk: DiskWorker
    """The thread for the post-mortem files, for which no command waits."""
    beam: Resource
    """The lock that a plane holds while it excites the beam, because coupling would spoil the other
    plane's record."""


@dataclass(frozen=True)
class PlaneContext:
    config: Config
    name: Plane
    machine: RingPlane
    """The plane as the IOC found it at its start. It sets the ring's size and names its devices."""
    dsp: DspState
    view: PlaneView
    queue: Resource
    """The lock that commands hold while they change the plane, so that they run one at a time and
    in order."""
    shared: Facilities

    @property
    def table(self) -> PlaneConfig:
        return self.config.planes[self.name]

    @property
    def store(self) -> AsyncStore:
        return self.shared.store

    def keep(
        self, key: str, default: T, parse: Callable[[str], T], dump: Callable[[T], str] = json.dumps
    ) -> Kept[T]:
        """Return a value of this plane's that outlives the IOC."""
        return self.store.keep(f"{self.name}.{key}", default, parse, dump)
