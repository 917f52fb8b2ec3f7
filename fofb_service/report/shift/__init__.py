"""`fofb shift-report`: what the Archiver Appliance and the store know of a period."""

from .archive import Archive
from .gather import gather
from .hand_over_section import hand_over_facts
from .period import Period
from .sections import render_shift, summary
from .trips import write_trip_pages

__all__ = [
    "Archive",
    "Period",
    "gather",
    "hand_over_facts",
    "render_shift",
    "summary",
    "write_trip_pages",
]
