"""The C runtime as Python sees it: its functions, and the constants of its layout header."""

import ctypes
import re
from ctypes import c_size_t, c_uint32, c_void_p
from importlib.resources import files
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np

from ..arrays import Words

_HEADER = (files(__package__) / "runtime" / "fofb_layout.h").read_text()
LAYOUT = SimpleNamespace(
    **{name: int(n, 0) for name, n in re.findall(r"(?m)^#define FOFB_(\w+) +(\d\w*)", _HEADER)}
)


def _load() -> ctypes.CDLL:
    spec = find_spec(f"{__package__}._libfofb")
    if spec is None or spec.origin is None:
        raise ImportError("the C runtime is not built: install the package with pip")
    library = ctypes.CDLL(spec.origin)
    for name, result, arguments in [
        ("fofb_window_words", c_uint32, [c_void_p]),
        ("fofb_format_window", None, [c_void_p, c_void_p, c_uint32]),
        ("fofb_memory_bytes", c_size_t, [c_uint32, c_uint32]),
        ("fofb_start", c_void_p, [c_void_p, c_void_p, c_uint32, c_uint32]),
        ("fofb_run", None, [c_void_p, c_void_p, c_void_p, c_uint32]),
        ("fofb_copy_words", None, [c_void_p, c_void_p, c_size_t]),
    ]:
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


LIBRARY = _load()


def read_words(area: Words) -> Words:
    """A copy of part of the window. NumPy's own copies need not keep to 32-bit accesses."""
    copy = np.empty(len(area), np.uint32)
    LIBRARY.fofb_copy_words(copy.ctypes.data, area.ctypes.data, len(area))
    return copy


def write_words(area: Words, offset: int, words: Words | list[int]) -> None:
    """Write in order, and finish before any later write begins."""
    source = np.ascontiguousarray(words, np.uint32)
    if offset + len(source) > len(area):
        raise ValueError("the write would pass the end of its area")
    LIBRARY.fofb_copy_words(area[offset:].ctypes.data, source.ctypes.data, len(source))
