"""`fofb shift-report`: what the Archiver Appliance and the store know of a period."""

from .archive import Archive
from .gather import gather
from .period import Period
from .sections import render_shift, summary

__all__ = ["Archive", "Period", "gather", "render_shift", "summary"]
