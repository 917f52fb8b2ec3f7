"""A trip's page: what stopped the loop, what the beam did, and the way back."""

from .sections import trip_page

__all__ = ["trip_page"]
