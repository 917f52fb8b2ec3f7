"""The faults that `fofb rehearse` can ask for, and how it asks a running emulator.

The request goes to a Unix socket in Linux's abstract namespace, which only the emulator opens. So
it cannot leave this host, and it never touches a window, a PV or the FA archiver's port.
"""

import os
import socket
import time
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from .config import MAX_DEVICES, Plane
from .errors import FofbError

Name = Literal[
    "jumping-bpm", "stuck-buffer", "dead-corrector", "line", "injection", "beam-loss", "end"
]
MOST_BYTES = 4096
WAIT_S = 10.0
"""The time for which the command waits for an answer. The emulator looks for requests between
blocks."""
REFUSED = "refused: "
"""The prefix of the emulator's answer when nothing was played."""


class Request(BaseModel):
    """A request names a fault to play. A field that is None takes its default in the emulator."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    name: Name
    plane: Plane | None = None
    device: int | None = Field(None, ge=1, le=MAX_DEVICES)
    um: float | None = Field(None, ge=-1e6, le=1e6)
    hz: float | None = Field(None, gt=0)
    seconds: float | None = Field(None, gt=0, le=1e9)
    deadline: float = Field(default_factory=lambda: time.monotonic() + WAIT_S)
    """The time, by `time.monotonic`, at which the sender gives up. A later request is not
    played."""


def address(stream_port: int) -> str:
    """Return the socket's name for this user's emulator that serves its stream on that port."""
    return f"\0fofb-emulator-{os.getuid()}-{stream_port}"


def ask(request: Request, stream_port: int) -> str:
    """Send a request, and return what the emulator says that it has done."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.settimeout(WAIT_S + 1)
        try:
            link.bind("")  # the kernel picks a name, for the answer
            link.connect(address(stream_port))
            link.send(request.model_dump_json().encode())
            answer = link.recv(MOST_BYTES).decode(errors="replace")
        except TimeoutError:
            raise FofbError("the emulator does not answer") from None
        except OSError:
            raise FofbError(
                f"no emulator of yours on this host has its stream on port {stream_port}: start "
                "`fofb-ioc demo` or `fofb emulate`, and give --port if it names another"
            ) from None
    if answer.startswith(REFUSED):
        raise FofbError(answer.removeprefix(REFUSED))
    return answer
