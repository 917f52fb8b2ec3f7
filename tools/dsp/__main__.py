"""Print the runtime's cycles on the DSP. Fail if a target is missed, or the estimate is off."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from fofb_service.dsp.estimate import estimate

from .cases import OTHERS, SHIPPED, Case
from .inputs import made_up_gains
from .meter import MISS_CYCLES, Work, count_cycles, longest

TOLERANCE = 0.15
"""The estimate may be this much over the simulator's count, and never under it."""
PROFILED_FUNCTIONS = 12


def _show_work(title: str, work: Work, case: Case) -> None:
    stalls = "".join(f"{work.cycles + each * work.cache_misses:>10,.0f}" for each in MISS_CYCLES)
    counts = f"{work.cycles:>9,.0f}{work.cycles / case.budget:>7.0%}{work.cache_misses:>8,.0f}"
    print(f"  {title:<34}{counts}{stalls}{work.window_reads:>8.0f}{work.cache_operations:>8.0f}")


def show(case: Case, works: list[Work]) -> None:
    """A table of the worst samples, and a profile of the worst without an excitation."""
    cores = f"{case.cores} cores" if case.cores > 1 else "one core"
    print(f"\n{case.name}: {cores}, N = {case.decimation}, {case.budget:,} cycles in a sample")
    stalls = "".join(f"{f'at {each}':>10}" for each in MISS_CYCLES)
    print(f"{'cycles':>45}{'share':>7}{'misses':>8}{stalls}{'window':>8}{'upkeep':>8}")
    roles = {"the control core": False, "a lane": True} if case.cores > 1 else {"the core": False}
    for role, is_lane in roles.items():
        own = [work for work in works if bool(work.core) == is_lane]
        _show_work(f"{role}, ordinary", longest(w for w in own if w.phase == "ordinary"), case)
        _show_work(f"{role}, worst", longest(w for w in own if not w.excited), case)
        _show_work(f"{role}, excited", longest(w for w in own if w.excited), case)
    worst = longest(work for work in works if not work.excited)
    profile = sorted(worst.profile.items(), key=lambda each: -each[1])[:PROFILED_FUNCTIONS]
    print(f"  The worst is in the phase: {worst.phase}.")
    print("  " + ", ".join(f"{name.removeprefix('fofb_')} {n:.0f}" for name, n in profile))
    print(f"  The deepest stack is {max(work.stack_bytes for work in works)} bytes.")


def faults(case: Case, works: list[Work]) -> Iterator[str]:
    """Each way in which the case falls short. It also prints the estimate."""
    worst = longest(work for work in works if not work.excited).cycles
    if case.target and worst > case.target * case.budget:
        yield f"{case.name}: {worst:,.0f} cycles is over {case.target:.0%} of a sample"
    if case.plain_c:
        return
    counted = longest(works).cycles
    if case.target and counted > case.budget:
        yield f"{case.name}: an excitation overruns the sample"
    estimated = estimate(made_up_gains(case), case.shape, case.rate_hz, case.cores).cycles or 0
    print(f"{case.name}: {counted:,.0f} cycles counted, and {estimated:,} estimated", flush=True)
    if not counted <= estimated <= (1 + TOLERANCE) * counted:
        yield f"{case.name}: the estimate is off by {estimated / counted - 1:+.1%}"
    if case.target and estimated > case.budget:
        yield f"{case.name}: the estimate would refuse it"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the compiler.")
    parser.add_argument("toolchain", type=Path, help="the folder that build-toolchain filled")
    parser.add_argument("--quick", action="store_true", help="only the experiment")
    arguments, flags = parser.parse_known_args()
    cases, found = SHIPPED[:1] if arguments.quick else SHIPPED + OTHERS, list[str]()
    for case, works in count_cycles(arguments.toolchain, cases, flags):
        if case in SHIPPED:
            show(case, works)
        found += faults(case, works)
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
