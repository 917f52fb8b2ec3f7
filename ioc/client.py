"""`fofb-ioc reload`: a Channel Access client for scripts."""

from caproto import CaprotoError, ErrorResponseReceived
from caproto.sync.client import read, write

from fofb_service.errors import FofbError


def request_reload(prefix: str, timeout_s: float) -> tuple[bool, str]:
    """Whether the reload succeeded, and its outcome. Raises if the IOC does not answer."""
    try:
        read(f"{prefix}RELOAD", timeout=min(timeout_s, 5), repeater=False)
        try:
            reply = write(f"{prefix}RELOAD", 1, notify=True, timeout=timeout_s, repeater=False)
            succeeded = bool(reply.status.success)
        except ErrorResponseReceived:  # how an IOC of version 0.1 refuses
            succeeded = False
        source = "RELOAD:LAST" if succeeded else "MESSAGE"
        text = bytes(read(prefix + source, timeout=5, repeater=False).data)
    except (CaprotoError, OSError) as error:
        raise FofbError(
            f"no answer from {prefix}RELOAD: is the IOC running, and in EPICS_CA_ADDR_LIST?"
        ) from error
    return succeeded, text.split(b"\0")[0].decode(errors="replace")
