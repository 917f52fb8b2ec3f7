"""Works out what the archiver stores in a day, for docs/how-to/deploy.md."""

from collections.abc import Iterable, Iterator

import numpy as np

from fofb_service.config import load_config
from ioc.demo import DEMO_CONFIG
from ioc.site_files import served
from ioc.table import Spec
from ioc.values import DTYPES

from . import Figure

PAGES = ["how-to/deploy.md"]

OVERHEAD_BYTES = 21
ONE_BEAMLINE = "beamlines=[{name = 'B', bpms = [1, 2], distances_m = [1, 1]}]"


def megabytes(specs: Iterable[Spec]) -> float:
    """Return the MB that these PVs take in a day, if each is sent as often as it is requested."""
    return sum(
        (OVERHEAD_BYTES + max(s.length, 1) * np.dtype(DTYPES[s.pv.kind]).itemsize)
        * (86_400 / s.archive_s / 1e6)
        for s in specs
    )


def figures(quick: bool) -> Iterator[Figure]:
    archived = [s for s in served(load_config(DEMO_CONFIG, [ONE_BEAMLINE])) if s.archive_s]
    from_stream = [s for s in archived if s.group.stamp and not s.pv.name.startswith("MEASURE")]
    rows = {
        "The scalar summaries": (s for s in from_stream if not s.length and not s.scope.beamline),
        "Each beamline": (s for s in from_stream if s.scope.beamline),
        "The spectra": (s for s in from_stream if s.length),
        "`COR:MEAN`": (s for s in archived if s.pv.name == "COR:MEAN"),
    }
    for name, specs in rows.items():
        yield Figure("| {} | {:.0f} MB |", name, megabytes(specs))
    yield Figure("{} bytes of overhead for each sample", OVERHEAD_BYTES)
