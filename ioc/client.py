"""`fofb-ioc reload`: a Channel Access client for scripts."""

import asyncio
from contextlib import closing

from caproto import ChannelType

from fofb_service.errors import FofbError

from .channel_access.client import ChannelClient, NoAnswerError
from .channel_access.dbr import text_of

READ_S = 5.0


def request_reload(prefix: str, timeout_s: float) -> tuple[bool, str]:
    """Ask for the reload, and return its success and outcome. Raises if the IOC does not answer."""
    try:
        return asyncio.run(_reload(prefix, timeout_s))
    except NoAnswerError as error:
        raise FofbError(
            f"no answer from {prefix}RELOAD: is the IOC running, and in EPICS_CA_ADDR_LIST or "
            "EPICS_CA_NAME_SERVERS?"
        ) from error


async def _reload(prefix: str, timeout_s: float) -> tuple[bool, str]:
    with closing(ChannelClient()) as client:
        await client.read(f"{prefix}RELOAD", ChannelType.LONG, min(timeout_s, READ_S))
        succeeded = await client.write(f"{prefix}RELOAD", [1], timeout_s)
        source = "RELOAD:LAST" if succeeded else "MESSAGE"
        reply = await client.read(prefix + source, ChannelType.CHAR, READ_S)
    return succeeded, text_of(bytes(reply.data)) if reply else f"{prefix}{source} cannot be read"
