"""The keys of the card: where each plane's window is."""

import mmap
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, ValidationInfo

from .values import Table, is_loopback, resolve_path

IPBUS_PORT = 50001


@dataclass(frozen=True)
class IpbusTarget:
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"ipbus://{host}:{self.port}"


def _window(value: object, info: ValidationInfo) -> Path | IpbusTarget:
    if isinstance(value, IpbusTarget):
        return value
    if not isinstance(value, str) or not re.match(r"[\w.+-]+://", value):
        return resolve_path(value, info)
    wrong = ValueError(f'must be a path, or "ipbus://HOST:PORT", not {value!r}')
    try:
        parts = urlsplit(value)
        port = IPBUS_PORT if parts.port is None else parts.port
    except ValueError:
        raise wrong from None
    extras = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
    if parts.scheme != "ipbus" or not parts.hostname or not port or extras:
        raise wrong
    return IpbusTarget(parts.hostname, port)


Window = Annotated[Path | IpbusTarget, PlainValidator(_window)]


class WindowPlace(Table):
    """This table gives one plane a window of its own.

    A plane without such a table uses the window of `[dsp]`.
    """

    window: Window
    """The place of the window: the path of a PCI resource, a UIO device or the emulator's plain
    file, or else `ipbus://HOST:PORT` for a card on the network."""
    window_map: int = Field(0, ge=0, le=255)
    """The number of the map that holds the window, if `window` is a UIO device."""
    window_offset: int = Field(0, ge=0, lt=2**40, multiple_of=4)
    """The window's offset in bytes from the start of the map, the file or the IPbus target."""

    @property
    def map_offset(self) -> int:
        """Return the `mmap` offset in bytes.

        Linux selects a UIO device's map N by an offset of N pages.
        """
        return self.window_map * mmap.PAGESIZE


class DspConfig(WindowPlace):
    """This table describes the card that runs the loop, and how the IOC reaches it.

    The [window](window.md) is the memory that the IOC's host shares with the card's DSPs.
    """

    window: Window = Field("state/amc540.window", validate_default=True)
    """The place of the window: the path of a PCI resource, a UIO device or the emulator's plain
    file, or else `ipbus://HOST:PORT` for a card on the network."""
    ramp_s: float = Field(1.0, ge=0, le=60)
    """The time in seconds over which the outputs are ramped in when the loop closes, and ramped out
    when it opens. With 0 there is no ramp."""
    cores: int = Field(1, ge=1, le=8)
    """The number of DSP cores that each plane's runtime has. It decides [whether a design fits the
    card](../how-to/fit-the-card.md)."""
    clock_mhz: float = Field(1000.0, ge=1, le=10_000)
    """The clock frequency of the DSP's cores, in MHz."""
    x: WindowPlace | None = None
    y: WindowPlace | None = None

    def windows(
        self, planes: Iterable[Literal["x", "y"]]
    ) -> dict[WindowPlace, list[Literal["x", "y"]]]:
        """Return each window, with the planes that are in it."""
        shared = WindowPlace(**{key: getattr(self, key) for key in WindowPlace.model_fields})
        found: dict[WindowPlace, list[Literal["x", "y"]]] = {}
        for plane in planes:
            found.setdefault((self.x if plane == "x" else self.y) or shared, []).append(plane)
        return found
