"""Serves PREFIX + CURRENT, for the permit."""

import logging
import sys

from caproto import ChannelDouble
from caproto.asyncio.server import run


async def ready(_):
    print("ready", flush=True)


logging.disable()
run({f"{sys.argv[1]}CURRENT": ChannelDouble(value=300.0)}, startup_hook=ready)
