"""Looks for signs that a matrix is transposed, is an inverse, or is in other units."""

import re

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ..units import Units
from .matrix import Matrix

_BPM = re.compile(r"(?i)bpm|monitor|(?<![a-z])pu(?![a-z])")
_CORRECTOR = re.compile(r"(?i)corr|steer|kick|(?<![a-z])([hv](cm|str|cor)|f?c[hv]|k[hv])(?![a-z])")
# The median singular value of real rings is 0.05 to 5 mm/A, or 0.5 to 30 m/rad. So a slip of a
# thousand leaves these ranges, and optics as odd as low-alpha stay within them.
_USUAL = {"current": (0.008, 40.0, "mm/A", 1.0), "angle": (0.05, 300.0, "m/rad", 1e3)}


def is_transposed(matrix: Matrix) -> bool:
    """Return whether the matrix's names say that its rows are correctors and its columns BPMs."""

    def mostly(names: NDArray[np.str_], kind: re.Pattern[str], other: re.Pattern[str]) -> bool:
        return 2 * sum(bool(kind.search(n) and not other.search(n)) for n in names) > len(names)

    rows, columns = matrix.bpm_names, matrix.corrector_names[matrix.corrector_columns]
    for_it = mostly(columns, _BPM, _CORRECTOR) or mostly(rows, _CORRECTOR, _BPM)
    against = mostly(rows, _BPM, _CORRECTOR) or mostly(columns, _CORRECTOR, _BPM)
    return for_it and not against


def matrix_warnings(matrix: Matrix, units: Units | None) -> list[str]:
    """Return warnings about one plane's matrix. None of them is certain enough for a refusal."""
    found, (bpms, correctors), live = [], matrix.values.shape, _live(matrix)
    if not live.size:
        return []
    if correctors >= 2 * bpms:
        found.append(
            f"its {correctors} correctors far outnumber its {bpms} BPMs, so it may be transposed, "
            "or an inverse: the rows must be BPMs and the columns correctors"
        )
    if min(live.shape) >= 16 and np.median(np.abs(live)) < 0.15 * np.sqrt((live**2).mean()):
        found.append(
            "most of its elements are near zero, as in an inverse, but a corrector moves the orbit "
            "all round a ring"
        )
    if units and (odd := odd_size(matrix, units)):
        found.append(f"{odd}: check that its units are {units.name}")
    return found


def odd_size(matrix: Matrix, units: Units) -> str | None:
    """Describe the matrix's size if no real ring has one like it, and otherwise return None."""
    if units.kind not in _USUAL:
        return None
    low, high, usual_units, factor = _USUAL[units.kind]
    typical = median_singular_value(matrix) * units.factor * factor
    if not typical or low <= typical <= high:
        return None
    return f"its median singular value is {typical:.2g} {usual_units}, far from any real ring's"


def median_singular_value(matrix: Matrix) -> float:
    """Return the median singular value over the live devices, or 0 if there are none."""
    live = _live(matrix)
    return float(np.median(np.linalg.svd(live, compute_uv=False))) if live.size else 0.0


def _live(matrix: Matrix) -> Floats:
    """Return the live devices' part, or no rows if it has a bad element, which is refused later."""
    live = matrix.values[np.ix_(~matrix.dead_bpms, ~matrix.dead_correctors)]
    return live if (np.abs(live) < 1e100).all() else live[:0]
