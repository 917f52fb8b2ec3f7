"""A site's own PVs after PREFIX: CURRENT for the permit, and MAGNETS and RF for the hand-over."""

import logging
import sys

from caproto import ChannelDouble
from caproto.asyncio.server import run


async def ready(_):
    print("ready", flush=True)


logging.disable()
values = {"CURRENT": 300.0, "MAGNETS": [0.0] * 12, "RF": 5e8}
run({sys.argv[1] + name: ChannelDouble(value=v) for name, v in values.items()}, startup_hook=ready)
