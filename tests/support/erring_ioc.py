"""Refuses PREFIX + RELOAD as the first release did: with an error message, and no completion."""

import logging
import sys

from caproto import ChannelByte, ChannelInteger
from caproto.asyncio.server import run


class Reload(ChannelInteger):
    tries = 0

    async def verify_value(self, value):
        self.tries += 1
        if self.tries > 1:
            raise ValueError("refused")
        return value


async def ready(_):
    print("ready", flush=True)


logging.disable()
pvs = {"RELOAD": Reload(value=0)}
pvs |= {"RELOAD:LAST": ChannelByte(value=b"loaded"), "MESSAGE": ChannelByte(value=b"refused")}
run({sys.argv[1] + name: pv for name, pv in pvs.items()}, startup_hook=ready)
