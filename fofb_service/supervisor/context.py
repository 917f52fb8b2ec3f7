"""What the parts of one plane's supervisor share."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from ..config import Config, Plane, PlaneConfig
from ..machine import RingPlane
from ..store import AsyncStore, Kept
from .card import DspState
from .command_queue import CommandQueue

T = TypeVar("T")


@dataclass(frozen=True)
class PlaneContext:
    config: Config
    name: Plane
    machine: RingPlane
    """As the IOC found it at its start. It sets the ring's size, and names its devices."""
    dsp: DspState
    store: AsyncStore
    commands: CommandQueue

    @property
    def table(self) -> PlaneConfig:
        return self.config.planes[self.name]

    def keep(
        self, key: str, default: T, parse: Callable[[str], T], dump: Callable[[T], str] = json.dumps
    ) -> Kept[T]:
        """A value of this plane's that outlives the IOC."""
        return self.store.keep(f"{self.name}.{key}", default, parse, dump)
