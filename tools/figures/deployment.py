"""What the archiver stores in a day, for docs/how-to/deploy.md."""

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
    """If each is sent as often as it is requested."""
    return sum(
        (OVERHEAD_BYTES + max(s.length, 1) * np.dtype(DTYPES[s.pv.kind]).itemsize)
        * (86_400 / s.archive_s / 1e6)
        for s in specs
    )


def figures(quick: bool) -> Iterator[Figure]:
    archived = [s for s in served(load_config(DEMO_CONFIG, [ONE_BEAMLINE])) if s.archive_s]
    from_stream = [s for s in archived if s.group.stamp and not s.pv.name.startswith("MEASURE")]
    yield Figure(
        "with {} bytes of overhead for each sample and before deadbands, a day takes at most "
        "{:.0f} MB for the scalar summaries, {:.0f} MB more for each beamline, {:.0f} MB for the "
        "spectra and {:.0f} MB for `COR:MEAN`",
        OVERHEAD_BYTES,
        megabytes(s for s in from_stream if not s.length and not s.scope.beamline),
        megabytes(s for s in from_stream if s.scope.beamline),
        megabytes(s for s in from_stream if s.length),
        megabytes(s for s in archived if s.pv.name == "COR:MEAN"),
    )
