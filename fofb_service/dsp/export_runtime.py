"""The runtime and its glue, for the gsvd/ folder of the published AMC540 firmware.

No text of the user's goes into them: only numbers.
"""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from ..errors import FofbError
from .firmware import RING_BPMS, RING_CORRECTORS
from .native import LIBRARY

MOST_BYTES = 470_000
"""A core's L2 is 524,288 bytes, and also holds a stack of 32,768 and the firmware's variables."""


@dataclass(frozen=True)
class Room:
    """What the firmware is built for. The default is the paper's experiment."""

    rate_hz: int = 10_000
    max_bpms: int = 96
    max_correctors: int = 160

    @property
    def memory_bytes(self) -> int:
        """As on this computer. The DSP's pointers are no longer, so it needs no more."""
        sizes = RING_BPMS, RING_CORRECTORS, 0, 0
        setup = np.array([*sizes, self.rate_hz, 0, self.max_bpms, self.max_correctors], np.uint32)
        return int(LIBRARY.fofb_plane_bytes(setup.ctypes.data))


def runtime_sources(room: Room) -> dict[str, str]:
    """Each file's name and text."""
    if room.memory_bytes > MOST_BYTES:
        raise FofbError(
            f"the design does not fit: {room.max_bpms} BPMs and {room.max_correctors} correctors "
            f"need {room.memory_bytes // 1000} kB, but a core has room for {MOST_BYTES // 1000} kB"
        )
    sources = {
        file.name: file.read_text("utf-8")
        for folder in ("runtime", "export_glue")
        for file in (files(__package__) / folder).iterdir()
        if file.name.endswith((".c", ".h", ".md"))
    }
    return sources | {"fofb_glue_sizes.h": _sizes(room)}


def _sizes(room: Room) -> str:
    one_plane = np.array([RING_BPMS, RING_CORRECTORS, 0, 0], np.uint32)
    macros = {
        "BPMS": RING_BPMS,
        "CORRECTORS": RING_CORRECTORS,
        "RATE_HZ": room.rate_hz,
        "MAX_BPMS": room.max_bpms,
        "MAX_CORRECTORS": room.max_correctors,
        "MEMORY_BYTES": room.memory_bytes,
        "WINDOW_WORDS": LIBRARY.fofb_window_words(one_plane.ctypes.data),
        "RESPONDER_BYTES": LIBRARY.fofb_ipbus_bytes(),
    }
    banner = "/* Written by `fofb export --runtime`. Do not edit: these depend on each other. */\n"
    return banner + "".join(f"#define GLUE_{name} {value}\n" for name, value in macros.items())
