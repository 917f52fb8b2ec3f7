"""The table in docs/explanations/two-rates.md that compares two rates with one."""

from collections.abc import Iterator

from rate_comparison import compare_rates
from rings import write_small_config

from . import Figure, shared
from ._experiment import scratch

_ROW = "| {} | {:.1f} / {:.1f} nm | {:.2f} / {:.2f} dB | {:.2f} / {:.2f} dB | {:.2f} dB |"
_RINGS = [
    ("Diamond-II, x, N = 32", "diamond2", "x"),
    ("Diamond-II, y, N = 32", "diamond2", "y"),
    ("Sirius at 48 kHz, y, N = 48", "sirius-48khz", "y"),
]


def figures(quick: bool) -> Iterator[Figure]:
    for title, name, plane in _RINGS[:1] if quick else _RINGS:
        if quick:
            found = compare_rates(write_small_config(scratch()), plane, 0.5, slow_decimation=4)
        else:
            found = compare_rates(shared() / "configs" / f"{name}.toml", plane, 2.5)
        motion_nm = (1e3 * um for um in found.motion_um)
        peaks_db = *found.peak_db, *found.true_peak_db
        yield Figure(_ROW, title, *motion_nm, *peaks_db, found.worst_miss_db, within=0.01)
