"""The whole service on a small ring, in the beam's time, driven through its PVs."""

from contextlib import closing, contextmanager

import numpy as np
from beam_time import World
from judged_history import CONFIG
from rings import small_lattice_matrix

from fofb_service.config import load_config
from fofb_service.dsp.link import Write
from fofb_service.dsp.native import LAYOUT, LIBRARY
from fofb_service.store import Store


@contextmanager
def closed_world(folder, *overrides, library=LIBRARY, on_block=lambda _: None):
    """A `World` whose loop an operator has just closed."""
    np.save(folder / "y.npy", small_lattice_matrix())
    (folder / "ring.toml").write_text(CONFIG)
    with closing(World(load_config(folder / "ring.toml", overrides), on_block, library)) as world:
        world.start_ioc()
        assert world.put("Y:COMPUTE") and world.put("Y:LOAD") and world.put("Y:LOOP", "Closed")
        world.run(0.5)
        yield world


def ticket_of(world, kind):
    """A test of whether an access is the write that completes a request of this kind."""
    address = world.port("y").areas.command.start + getattr(LAYOUT, f"COMMAND_{kind}_TICKET")
    return lambda access: isinstance(access, Write) and access.address == address


def audit_trail(world):
    return Store(world.config.state_dir, read_only=True).audit(1000)
