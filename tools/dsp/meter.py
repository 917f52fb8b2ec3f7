"""Builds the scene for the PC and for the DSP, and plays it on each."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fofb_service.arrays import Words

from .inputs import Design, scene_inputs

HERE = Path(__file__).parent
RUNTIME = HERE.parents[1] / "fofb_service" / "dsp" / "runtime"
TARGET = ["-march=c674x", "-msdata=none", "-std=c99", "-ffreestanding", "-O2"]

Phase = dict[str, Any]
"""A line that simulate.cc prints. The PC gives only its name and hash."""


def _run(folder: Path, *command: object) -> str:
    return subprocess.check_output([*map(str, command)], cwd=folder, text=True)


def _phases(printed: str) -> list[Phase]:
    return [json.loads(line) for line in printed.splitlines()]


def write_inputs(folder: Path, inputs: dict[str, Words]) -> None:
    for name, words in inputs.items():
        words.tofile(folder / f"{name}.bin")
    lines = (f'.globl {name}\n.balign 8\n{name}: .incbin "{name}.bin"\n' for name in inputs)
    (folder / "inputs.s").write_text(".data\n" + "".join(lines))


def play_on_pc(folder: Path) -> list[Phase]:
    """With plain C, and no fused multiply-add, which the DSP lacks."""
    flags = "-O1", "-ffp-contract=off", "-DFOFB_NO_DISPATCH", "-Wl,-z,noexecstack", f"-I{RUNTIME}"
    sources = HERE / "on_pc.c", HERE / "scene.c", "inputs.s", *RUNTIME.glob("*.c")
    _run(folder, "cc", *flags, *sources, "-o", "on_pc")
    return _phases(_run(folder, "./on_pc"))


def build_simulator(folder: Path, level: str = "-O2") -> None:
    _run(folder, "c++", "-std=c++17", level, HERE / "simulate.cc", "-o", "simulate")


def simulate(folder: Path) -> list[Phase]:
    return _phases(_run(folder, "./simulate", "listing", "image"))


def compile_for_dsp(folder: Path, toolchain: Path, flags: list[str]) -> None:
    """`flags` are for the runtime alone."""
    gcc = toolchain / "bin" / "tic6x-elf-gcc", *TARGET, f"-I{RUNTIME}", "-c"
    _run(folder, *gcc, *flags, *RUNTIME.glob("*.c"))
    _run(folder, *gcc, HERE / "on_dsp.c", HERE / "scene.c")


def play_on_dsp(folder: Path, toolchain: Path) -> list[Phase]:
    """After compile_for_dsp and build_simulator."""
    tool = toolchain / "bin" / "tic6x-elf"
    _run(folder, f"{tool}-gcc", *TARGET, "-c", "inputs.s")
    link = "--no-warn-rwx-segments", "-T", HERE / "link.ld", "-e", "scene", "-o", "elf"
    _run(folder, f"{tool}-ld", *link, *sorted(folder.glob("*.o")))
    _run(folder, f"{tool}-objcopy", "-O", "binary", "elf", "image")
    listing = _run(folder, f"{tool}-objdump", "-dz", "--no-show-raw-insn", "elf")
    (folder / "listing").write_text(listing)
    return simulate(folder)


def count_cycles(
    toolchain: Path, designs: Iterable[Design], flags: list[str]
) -> Iterator[tuple[Design, list[Phase]]]:
    """Exits unless the scene does what it means to, with the same outputs as on the PC."""
    with tempfile.TemporaryDirectory() as name:
        folder, toolchain = Path(name), toolchain.resolve()
        build_simulator(folder)
        compile_for_dsp(folder, toolchain, flags)
        for design in designs:
            write_inputs(folder, scene_inputs(design))
            phases = play_on_dsp(folder, toolchain)
            for phase, expected in zip(phases, play_on_pc(folder), strict=True):
                if not expected["hash"]:
                    sys.exit(f"the scene missed its aim in: {phase['name']}")
                if phase["hash"] != expected["hash"]:
                    sys.exit(f"the outputs differ from the PC's in: {phase['name']}")
            yield design, phases
