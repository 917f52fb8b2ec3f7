"""Print the runtime's cycles on the DSP. Fail if a sample with two lines overruns 10 kHz."""

import argparse
import sys
from pathlib import Path

from .inputs import DESIGNS
from .meter import Phase, count_cycles

BUDGET = 100_000  # cycles in a sample of 10 kHz, at 1 GHz


def show(design: str, phases: list[Phase]) -> int:
    """Returns the cycles of the worst sample."""
    worst = max(phases, key=lambda phase: phase["worst"])
    stack = max(phase["stack_bytes"] for phase in phases)
    print(f"\n{design:<64}{'mean':>8}{'worst':>8}")
    for phase in phases:
        print(f"  {phase['name']:<62}{phase['mean']:>8}{phase['worst']:>8}")
    print(
        f"The worst sample takes {worst['worst']} cycles, and {worst['cache_misses']} cache misses."
    )
    print(", ".join(f"{name} {n}" for n, name in sorted(worst["profile"], reverse=True)[:16]))
    print(f"The deepest stack is {stack} bytes.")
    return int(worst["worst"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the compiler.")
    parser.add_argument("toolchain", type=Path, help="the folder that build-toolchain filled")
    parser.add_argument("--quick", action="store_true", help="only the first design")
    arguments, flags = parser.parse_known_args()
    designs, worst = DESIGNS[:1] if arguments.quick else DESIGNS, 0
    for design, phases in count_cycles(arguments.toolchain, designs, flags):
        cycles = show(design.name, phases)
        worst = max(worst, cycles if design.lines == 2 else 0)
    if worst > BUDGET:
        sys.exit(f"{worst} cycles is over the budget of {BUDGET}")


if __name__ == "__main__":
    main()
