"""Fast orbit feedback: gain design, the DSP runtime and its driver, and live spectra.

The names in `__all__` are the public Python interface, which docs/reference/python.md describes.
Every submodule is internal, and may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import (
        Analysis,
        FofbError,
        Gains,
        Machine,
        Simulation,
        Spectra,
        analyse_gains,
        design_gains,
        simulate,
        take_spectra,
    )

__all__ = [
    "Analysis",
    "FofbError",
    "Gains",
    "Machine",
    "Simulation",
    "Spectra",
    "analyse_gains",
    "design_gains",
    "simulate",
    "take_spectra",
]


def __getattr__(name: str) -> object:
    """Import a public name on first use, as the commands must set up NumPy before it loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".api", __name__), name)


def __dir__() -> list[str]:
    return __all__
