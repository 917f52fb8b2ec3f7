"""What the parts of one plane's supervisor share."""

from dataclasses import dataclass

from ..config import Config, Plane, PlaneConfig
from ..machine import Machine
from ..store import AsyncStore
from .command_queue import CommandQueue
from .dsp_poller import DspPoller


@dataclass(frozen=True)
class PlaneContext:
    config: Config
    name: Plane
    machine: Machine
    """As the IOC found it at its start. It sets the ring's size, and names its devices."""
    dsp: DspPoller
    store: AsyncStore
    commands: CommandQueue

    @property
    def table(self) -> PlaneConfig:
        return self.config.planes[self.name]
