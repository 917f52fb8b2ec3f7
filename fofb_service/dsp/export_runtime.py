"""The runtime's sources, with the glue that puts them into a firmware.

There are two glues. One replaces the controller of the published AMC540 firmware, which has
Diamond's ring and gives us one core. The other is for a site's own firmware, with any ring and any
number of cores. No text of the user's goes into either: only numbers.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from ..config import PLANES, Plane
from .firmware import RING_BPMS, RING_CORRECTORS
from .native import LIBRARY
from .room import Memory, Room

CONTROL_CORE = 7
"""The core that runs the control, as in the glue. The lanes have the cores just before it."""
_MOST_CYCLES = 2**32 - 1  # that the firmware's clock can count
_BANNER = "/* Written by `fofb export --runtime`. Do not edit: these depend on each other. */\n"
_PORT = '#include "fofb_port.h" /* added by `fofb export --runtime` */\n\n'


@dataclass(frozen=True, kw_only=True)
class Build:
    """The rings and options that a firmware is built for. Each plane has a chip of its own."""

    shapes: Mapping[Plane, tuple[int, int]]
    """The numbers of BPMs and of correctors in each plane of the whole ring."""
    rooms: Mapping[Plane, Room]
    rate_hz: int
    cores: int = 1
    clock_mhz: float = 1000
    one_window: bool = False
    """True if the host looks for both planes in one window."""

    @property
    def is_published(self) -> bool:
        """True if the published firmware can take this build."""
        return self.cores == 1 and set(self.shapes.values()) == {(RING_BPMS, RING_CORRECTORS)}

    def memory(self, plane: Plane) -> Memory:
        return self.rooms[plane].memory(self.shapes[plane], self.rate_hz)

    def total_bytes(self, plane: Plane) -> int:
        """Return the runtime's bytes on all the cores of this plane's chip, without the window."""
        memory = self.memory(plane)
        return memory.control + memory.shared + self.rooms[plane].lanes * memory.lane

    def window_sizes(self, plane: Plane) -> list[int]:
        """Return the `sizes` of `fofb_setup`. The published firmware's chips have a window each."""
        planes = self.shapes if self.one_window and not self.is_published else [plane]
        return [n for each in PLANES for n in (self.shapes[each] if each in planes else (0, 0))]

    def window_words(self, plane: Plane) -> int:
        sizes = np.array(self.window_sizes(plane), np.uint32)
        return int(LIBRARY.fofb_window_words(sizes.ctypes.data))


EXPERIMENT = Build(
    shapes=dict.fromkeys(PLANES, (RING_BPMS, RING_CORRECTORS)),
    rooms=dict.fromkeys(PLANES, Room(max_bpms=96, max_correctors=160, planned=False)),
    rate_hz=10_000,
)
"""The paper's experiment, which is exported when no configuration is given."""


def runtime_sources(build: Build) -> dict[str, str]:
    """Return the text of each of the runtime's source files, by its name."""
    glue = "published" if build.is_published else "own"
    package = files(__package__)
    sources = {
        file.name: file.read_text("utf-8")
        for folder in (package / "runtime", package / "export_glue" / glue)
        for file in folder.iterdir()
        if file.name.endswith((".c", ".h", ".cmd", ".md"))
    }
    if not build.is_published:
        # With a compiler's option instead, a file that was built without it would skip the caches.
        sources["fofb_target.h"] = _PORT + sources["fofb_target.h"]
        sources["STEPS.md"] += "".join(_memory_map(build, plane) for plane in build.shapes)
    return sources | {"fofb_glue_sizes.h": _sizes(build)}


def _defines(macros: Mapping[str, object]) -> str:
    return "".join(f"#define GLUE_{name} {value}\n" for name, value in macros.items())


def _initialiser(values: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def _sizes(build: Build) -> str:
    common = {
        "RATE_HZ": build.rate_hz,
        "CYCLES_PER_SAMPLE": f"{min(int(build.clock_mhz * 1e6 / build.rate_hz), _MOST_CYCLES)}u",
        "CORES": build.cores,
        "LANES": max(build.cores - 1, 1),
        "RESPONDER_BYTES": LIBRARY.fofb_ipbus_bytes(),
    }
    text = _BANNER + _defines(common)
    text += '\n#if !defined(GLUE_PLANE)\n#error "define GLUE_PLANE as 0 for x, or as 1 for y"\n'
    for plane in build.shapes:
        text += f"#elif GLUE_PLANE == {PLANES.index(plane)}\n{_plane_sizes(build, plane)}"
    return text + '#else\n#error "the exported configuration does not have this plane"\n#endif\n'


def _plane_sizes(build: Build, plane: Plane) -> str:
    room, (bpms, correctors) = build.rooms[plane], build.shapes[plane]
    sizes = build.window_sizes(plane)
    setup = room.setup(sizes, build.rate_hz, PLANES.index(plane))
    macros: dict[str, object] = {
        "BPMS": bpms,
        "CORRECTORS": correctors,
        "SETUP": _initialiser([_initialiser(sizes), *setup[len(sizes) :]]),
        "WINDOW_WORDS": build.window_words(plane),
        **{f"{piece.upper()}_BYTES": n for piece, n in build.memory(plane)._asdict().items()},
    }
    return _defines(macros | ({"PLAN": _initialiser(room.words)} if room.planned else {}))


def _memory_map(build: Build, plane: Plane) -> str:
    """Return the guide's section on where one plane's memory goes.

    Core n's L2 is at the global address 0x1n800000.
    """
    memory, lanes = build.memory(plane), build.cores - 1
    roles = {CONTROL_CORE - lanes + i: (f"Lane {i}", memory.lane) for i in range(lanes)}
    alone = "The whole runtime", memory.control + memory.lane
    roles[CONTROL_CORE] = ("The control core", memory.control) if lanes else alone
    rows: list[tuple[str, str, int]] = [
        (f"{role}: `fofb_glue_main({core})`", f"Core {core}'s L2, which is at 0x1{core}800000", n)
        for core, (role, n) in roles.items()
    ]
    rows.append(("What the cores share", "MSMC", memory.shared))
    both = build.one_window and len(build.shapes) > 1
    window = "The window, of both planes" if both else "The window"
    rows.append((window, "Uncached memory", 4 * build.window_words(plane)))
    head = f"\n## The memory of plane {plane}\n\n| For | In | Bytes |\n|---|---|---|\n"
    return head + "".join(f"| {what} | {where} | {n:,} |\n" for what, where, n in rows)
