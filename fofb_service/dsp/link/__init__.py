"""The ways to the window: a mapping, or IPbus."""

from collections.abc import Sequence
from pathlib import Path

from ...config import PLANES, Plane
from ...config.dsp import WindowPlace
from .base import Area, Link, LinkError, MemoryLink, OfflineError, Read, WindowTakenError, Write
from .ipbus import IpbusLink
from .mapped import MappedLink

__all__ = [
    "Area",
    "IpbusLink",
    "Link",
    "LinkError",
    "MappedLink",
    "MemoryLink",
    "OfflineError",
    "Read",
    "WindowTakenError",
    "Write",
    "open_link",
]


def open_link(place: WindowPlace, planes: Sequence[Plane] = PLANES) -> Link:
    """Return a link that drives `planes`. Nothing is touched until the first transfer."""
    if isinstance(place.window, Path):
        return MappedLink(place.window, place.map_offset, place.window_offset)
    return IpbusLink(place.window, place.window_offset // 4, planes)
