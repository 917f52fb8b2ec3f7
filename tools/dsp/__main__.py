"""Print the runtime's cycles on the DSP. Fail if a sample with two lines overruns 10 kHz."""

import argparse
import sys
import tempfile
from pathlib import Path

from . import meter
from .inputs import scene_inputs

BUDGET = 100_000  # cycles in a sample of 10 kHz, at 1 GHz
# For each: how many lines, and whether the models are of fourth order.
DESIGNS = {
    "Two lines": (2, False),
    "Two lines, models of fourth order": (2, True),
    "Six lines, models of fourth order": (6, True),
}


def play(folder: Path, toolchain: Path, lines: int, long_models: bool) -> list[meter.Phase]:
    meter.write_inputs(folder, scene_inputs(lines, long_models))
    phases = meter.play_on_dsp(folder, toolchain)
    for phase, expected in zip(phases, meter.play_on_pc(folder), strict=True):
        if not expected["hash"]:
            sys.exit(f"the scene missed its aim in: {phase['name']}")
        if phase["hash"] != expected["hash"]:
            sys.exit(f"the outputs differ from the PC's in: {phase['name']}")
    return phases


def show(design: str, phases: list[meter.Phase]) -> int:
    """Returns the cycles of the worst sample."""
    worst = max(phases, key=lambda phase: phase["worst"])
    stack = max(phase["stack_bytes"] for phase in phases)
    print(f"\n{design:<52}{'mean':>8}{'worst':>8}")
    for phase in phases:
        print(f"  {phase['name']:<50}{phase['mean']:>8}{phase['worst']:>8}")
    print(f"The worst sample takes {worst['worst']} cycles, and {worst['cache_misses']} misses.")
    print(", ".join(f"{name} {n}" for n, name in sorted(worst["profile"], reverse=True)[:16]))
    print(f"The deepest stack is {stack} bytes.")
    return int(worst["worst"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the compiler.")
    parser.add_argument("toolchain", type=Path, help="the folder that build-toolchain filled")
    parser.add_argument("--quick", action="store_true", help="only the first design")
    arguments, flags = parser.parse_known_args()
    toolchain, worst = arguments.toolchain.resolve(), 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        meter.build_simulator(folder)
        meter.compile_for_dsp(folder, toolchain, flags)
        for design, (lines, long_models) in [*DESIGNS.items()][: 1 if arguments.quick else None]:
            cycles = show(design, play(folder, toolchain, lines, long_models))
            worst = max(worst, cycles if lines == 2 else 0)
    if worst > BUDGET:
        sys.exit(f"{worst} cycles is over the budget of {BUDGET}")


if __name__ == "__main__":
    main()
