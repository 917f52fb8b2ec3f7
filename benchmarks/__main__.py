"""python -m benchmarks [--quick] [NAME ...]: everything but the soak by default."""

import asyncio
import inspect
import sys

from . import design, emulator, link, measure, releases, scaling, service, spectra, step, tune
from .common import QUICK

BENCHMARKS = {
    "step": step.step,
    "spectra": spectra.spectra,
    "gsvd": design.gsvd_and_compute,
    "emulator": emulator.emulator,
    "releases": releases.releases,
    "measure": measure.measure,
    "tune": tune.tune,
    "link": link.link,
    "reads": service.reads,
    "diamond2": service.diamond2,
    "scaling": scaling.scaling,
    "soak": service.soak,
}


async def main(names):
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"unknown: {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    print("| What | Ours | Baseline | Result | Target | |\n|---|---|---|---|---|---|")
    missed = False
    for name in names or list(BENCHMARKS)[:-1]:
        rows = BENCHMARKS[name]()
        for row in await rows if inspect.iscoroutine(rows) else rows:
            print(row, flush=True)
            missed |= row.met is not None and not row.met  # it may be NumPy's False
    return int(missed and not QUICK)


if __name__ == "__main__":
    sys.exit(asyncio.run(main([name for name in sys.argv[1:] if name != "--quick"])))
