"""The C runtime as Python sees it: its functions, and the constants of its layout header."""

import ctypes
import re
import zlib
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_void_p
from importlib.resources import files
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Words
from ..libraries import built_library

_HEADER = (files(__package__) / "runtime" / "fofb_layout.h").read_text()
LAYOUT = SimpleNamespace(
    **{name: int(n, 0) for name, n in re.findall(r"(?m)^#define FOFB_(\w+) +(\d\w*)", _HEADER)}
)


def open_library(path: str) -> ctypes.CDLL:
    """Load a build of the runtime, and declare its functions. An earlier release has fewer."""
    library = ctypes.CDLL(path)
    for name, result, arguments in [
        ("fofb_window_words", c_uint32, [c_void_p]),
        ("fofb_format_window", None, [c_void_p, c_void_p, c_uint32]),
        ("fofb_memory_bytes", c_size_t, [c_uint32, c_uint32]),
        ("fofb_start", c_void_p, [c_void_p, c_void_p, c_uint32, c_uint32]),
        ("fofb_plane_bytes", c_size_t, [c_void_p]),
        ("fofb_start_plane", c_void_p, [c_void_p, c_void_p, c_void_p, c_uint32]),
        ("fofb_control_bytes", c_size_t, [c_void_p, c_void_p]),
        ("fofb_shared_bytes", c_size_t, [c_void_p, c_void_p]),
        ("fofb_lane_bytes", c_size_t, [c_void_p, c_void_p]),
        ("fofb_start_planned", c_void_p, [c_void_p, c_void_p, c_void_p, c_void_p, c_uint32]),
        ("fofb_run", None, [c_void_p, c_void_p, c_void_p, c_uint32]),
        ("fofb_run_control", c_int, [c_void_p]),
        ("fofb_join", c_void_p, [c_void_p]),
        ("fofb_run_lane", None, [c_void_p, c_void_p, c_void_p, c_int]),
        ("fofb_set_clock", None, [c_void_p, c_void_p, c_uint32]),
        ("fofb_set_lane_clock", None, [c_void_p, c_void_p, c_uint32]),
        ("fofb_miss_frames", None, [c_void_p, c_uint32]),
        ("fofb_miss_lane_frames", None, [c_void_p, c_uint32]),
        ("fofb_inhibit", None, [c_void_p, c_int]),
        ("fofb_set_setpoints", None, [c_void_p, c_void_p]),
        ("fofb_ipbus_bytes", c_size_t, []),
        ("fofb_ipbus_start", c_void_p, [c_void_p, c_void_p, c_uint32, c_uint32]),
        ("fofb_ipbus_answer", c_size_t, [c_void_p, c_char_p, c_size_t, c_void_p]),
        ("fofb_copy_words", None, [c_void_p, c_void_p, c_size_t]),
    ]:
        if function := getattr(library, name, None):
            function.restype, function.argtypes = result, arguments
    return library


LIBRARY = open_library(built_library(f"{__package__}._libfofb"))


def copy_words(to: Words, source: Words) -> None:
    """Copy in order, and finish before any later access. NumPy need not keep to whole words."""
    LIBRARY.fofb_copy_words(to.ctypes.data, source.ctypes.data, len(source))


def crc_after_first(words: Words) -> int:
    """Return the CRC-32 of all words but the first. A bank or an excitation starts with it."""
    return zlib.crc32(words[1:].tobytes())


def sealed(*parts: NDArray[Any]) -> Words:
    """Join the parts as words, and put the CRC in the first word and the length in the second."""
    words = np.concatenate([np.ascontiguousarray(part).ravel().view(np.uint32) for part in parts])
    words[1] = len(words)
    words[0] = crc_after_first(words)
    return words
