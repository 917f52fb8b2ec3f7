"""Builds the scenes for the PC and for the DSP, and plays them on each."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fofb_service.arrays import Words

from .cases import Case
from .inputs import scene_inputs
from .loops import SOURCE, calls, read_loops

HERE = Path(__file__).parent
RUNTIME = HERE.parents[1] / "fofb_service" / "dsp" / "runtime"
SCENES = [HERE / name for name in ("stage.c", "one_rate.c", "two_rates.c")]
TARGET = ["-march=c674x", "-msdata=none", "-std=c99", "-ffreestanding", "-O2"]
HOOKS = [f"-I{RUNTIME}", "-include", str(HERE / "scene.h"), "-DPLAIN_KERNEL=__attribute__((weak))"]
"""These let the simulator see the caches' upkeep, and keep each pipelined loop's plain C."""
MISS_CYCLES = 3.5, 10
"""The least and the most that a miss of the data cache is thought to cost."""

Phase = dict[str, Any]
"""A line that simulate.cc prints. The PC gives only its name and hash."""


@dataclass(frozen=True)
class Work:
    """One core's longest work in a phase. A control core's counts are a block's, over N."""

    phase: str
    core: int
    excited: bool
    cycles: float
    cache_misses: float
    window_reads: float
    cache_operations: float
    stack_bytes: int
    profile: dict[str, float]
    """The cycles of each function."""


def longest(works: Iterable[Work]) -> Work:
    return max(works, key=lambda work: work.cycles)


def _run(folder: Path, *command: object) -> str:
    return subprocess.check_output([*map(str, command)], cwd=folder, text=True)


def _phases(printed: str) -> list[Phase]:
    return [json.loads(line) for line in printed.splitlines()]


def write_inputs(folder: Path, inputs: dict[str, Words]) -> None:
    for name, words in inputs.items():
        words.tofile(folder / f"{name}.bin")
    lines = (f'.globl {name}\n.balign 8\n{name}: .incbin "{name}.bin"\n' for name in inputs)
    (folder / "inputs.s").write_text(".data\n" + "".join(lines))


def compile_for_pc(folder: Path, level: str = "-O1") -> list[Path]:
    """Return the objects. They have plain C, and no fused multiply-add, which the DSP lacks."""
    folder.mkdir()
    flags = level, "-ffp-contract=off", "-DFOFB_NO_DISPATCH", f"-I{RUNTIME}"
    _run(folder, "cc", *flags, "-c", HERE / "on_pc.c", *SCENES, *RUNTIME.glob("*.c"))
    return sorted(folder.glob("*.o"))


def play_on_pc(folder: Path, objects: list[Path]) -> list[Phase]:
    """The folder must have the inputs."""
    _run(folder, "cc", "-Wl,-z,noexecstack", *objects, "inputs.s", "-o", "on_pc")
    return _phases(_run(folder, "./on_pc"))


def build_simulator(folder: Path, level: str = "-O2") -> Path:
    _run(folder, "c++", "-std=c++17", level, HERE / "simulate.cc", "-o", "simulate")
    return folder / "simulate"


def simulate(folder: Path, simulator: Path) -> list[Phase]:
    """The folder must have the listing and the image."""
    return _phases(_run(folder, simulator, "listing", "image"))


def compile_for_dsp(folder: Path, tool: Path, flags: Sequence[str]) -> list[Path]:
    """Return the objects. `tool` is what the paths of the toolchain's programs start with."""
    folder.mkdir()
    sources = HERE / "on_dsp.c", *SCENES, *RUNTIME.glob("*.c")
    _run(folder, f"{tool}-gcc", *TARGET, *HOOKS, *flags, "-c", *sources)
    return sorted(folder.glob("*.o"))


def link_for_dsp(folder: Path, tool: Path, objects: list[Path]) -> None:
    """Write the listing and the image that the simulator reads."""
    link = "--no-warn-rwx-segments", "-T", HERE / "link.ld", "-e", "scene", "-o", "elf"
    _run(folder, f"{tool}-ld", *link, *objects)
    _run(folder, f"{tool}-objcopy", "-O", "binary", "elf", "image")
    listing = _run(folder, f"{tool}-objdump", "-dz", "--no-show-raw-insn", "elf")
    (folder / "listing").write_text(listing)


def _works(case: Case, phase: Phase) -> Iterator[Work]:
    for work in phase["longest"]:
        samples = case.decimation if case.cores > 1 and work["core"] == 0 else 1
        counts = "cycles", "cache_misses", "window_reads", "cache_operations"
        yield Work(
            phase=phase["name"],
            core=work["core"],
            excited=bool(work["excited"]),
            stack_bytes=work["stack_bytes"],
            profile={name: cycles / samples for name, cycles in work["profile"].items()},
            **{name: work[name] / samples for name in counts},
        )


@dataclass(frozen=True)
class Meter:
    """The simulator, and the builds of the runtime that it compares."""

    tool: Path
    simulator: Path
    for_pc: list[Path]
    with_assembly: list[Path]
    in_plain_c: list[Path]

    def compare_loops(self) -> None:
        """Exits unless each pipelined loop gives the same bits as its plain C, in the simulator."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "calls.h").write_text(calls(read_loops(SOURCE.read_text())))
            source = HERE / "compare_loops.c"
            _run(folder, f"{self.tool}-gcc", *TARGET, *HOOKS, "-I.", "-O1", "-c", source)
            scenes = tuple(scene.stem for scene in SCENES)
            runtime = [path for path in self.with_assembly if not path.stem.startswith(scenes)]
            link_for_dsp(folder, self.tool, [*runtime, folder / "compare_loops.o"])
            phases = simulate(folder, self.simulator)
        if differing := [phase["name"] for phase in phases if not phase["hash"]]:
            sys.exit(f"the assembly differs from the plain C in: {', '.join(differing)}")

    def count(self, case: Case) -> list[Work]:
        """Exits unless the scene does what it means to, with the same results as on the PC."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_inputs(folder, scene_inputs(case))
            expected = play_on_pc(folder, self.for_pc)
            if missed := [phase["name"] for phase in expected if not phase["hash"]]:
                sys.exit(f"{case.name}: the scene missed its aim in: {'; '.join(missed)}")
            _run(folder, f"{self.tool}-gcc", *TARGET, "-c", "inputs.s")
            objects = self.in_plain_c if case.plain_c else self.with_assembly
            link_for_dsp(folder, self.tool, [*objects, folder / "inputs.o"])
            phases = simulate(folder, self.simulator)
        for phase, on_pc in zip(phases, expected, strict=True):
            if phase["hash"] != on_pc["hash"]:
                sys.exit(f"{case.name}: the results differ from the PC's in: {phase['name']}")
        return [work for phase in phases for work in _works(case, phase)]


def count_cycles(
    toolchain: Path, cases: Sequence[Case], flags: Sequence[str] = ()
) -> Iterator[tuple[Case, list[Work]]]:
    """Each case, with the longest work of each core in each phase. `flags` go to the compiler."""
    tool = toolchain.resolve() / "bin" / "tic6x-elf"
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(os.cpu_count()) as pool:
        folder = Path(name)
        builds = (
            pool.submit(compile_for_pc, folder / "pc"),
            pool.submit(compile_for_dsp, folder / "assembly", tool, flags),
            pool.submit(compile_for_dsp, folder / "plain", tool, [*flags, "-DFOFB_NO_ASSEMBLY"]),
        )
        meter = Meter(tool, build_simulator(folder), *(build.result() for build in builds))
        meter.compare_loops()
        yield from zip(cases, pool.map(meter.count, cases), strict=True)
