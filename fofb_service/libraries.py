"""Finds the shared libraries that setup.py builds."""

from importlib.util import find_spec


def built_library(name: str) -> str:
    """Return the path of the shared library that has this dotted name."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise ImportError(f"the C library {name} is not built: install the package with pip")
    return spec.origin
