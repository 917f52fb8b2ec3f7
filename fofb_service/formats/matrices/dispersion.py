"""Converts a dispersion's units and sign.

The service needs each BPM's move for a rise of the RF frequency f. The optics' dispersion η is the
move for a rise of the momentum, and dp/p = -df / (α f), where α is the momentum compaction. So

    dx/df = -η / (α f)

and the two have opposite signs in any ring with α > 0.
"""

import numpy as np

from ...arrays import Floats
from ...errors import FofbError
from ..units import metres_per_momentum, size_in, um_per_hz
from .matrix import Matrix

# The largest move in µm/Hz: 0.05 in a booster, 1 in a storage ring, and 100 in low-alpha optics.
USUAL_UM_PER_HZ = (0.01, 1000.0)
_FOR_OPTICS = 'units (such as "m"), momentum_compaction and rf_hz'
_UNITS_TO_GUESS = ("um/Hz", "m/Hz", "mm/MHz", "mm/Hz")
_PLAINLY_POSITIVE = 0.3  # the mean over the RMS. Orbits of either sign, as in y, have far less.


def stated_units(matrix: Matrix) -> str | None:
    """Return the RF column's units, or else the matrix's own, if a dispersion can have them."""
    units = matrix.rf_units or matrix.units
    return units if um_per_hz(units) or metres_per_momentum(units) or size_in("m", units) else None


def in_um_per_hz(
    matrix: Matrix,
    units: str | None = None,
    momentum_compaction: float | None = None,
    rf_hz: float | None = None,
) -> Floats:
    """Convert a single row or column to µm/Hz for a rise of the RF.

    The other arguments are the user's keys, which override what the file states.
    """
    stated, values = stated_units(matrix), matrix.values.ravel()
    units = units or stated
    if factor := um_per_hz(units):
        if metres_per_momentum(stated):
            raise FofbError(
                f"it is in {stated}, which {units} would only relabel, with the wrong sign: "
                "leave out `units`"
            )
        if momentum_compaction or rf_hz:
            raise FofbError(f"it is in {units}: leave out momentum_compaction and rf_hz")
        return values * factor
    alpha, hz = momentum_compaction or matrix.momentum_compaction, rf_hz or matrix.rf_hz
    return _from_optics(values, units, alpha, hz)


def _from_optics(eta: Floats, units: str | None, alpha: float | None, hz: float | None) -> Floats:
    """Convert the optics' dispersion η to -η / (α f), in µm/Hz."""
    metres = metres_per_momentum(units) or size_in("m", units)
    if not metres:
        raise FofbError(
            f"{f'{units} is not' if units else 'it does not state'} a length over a frequency. If "
            'it is the move for a rise of the RF, set units, such as "um/Hz" or "mm/MHz". If it is '
            f"the optics' dispersion, for a rise of the momentum, set {_FOR_OPTICS}"
        )
    if not (alpha and hz):
        raise FofbError(
            f"it is in {units}, for a rise of the momentum: set momentum_compaction and "
            "rf_hz, which convert it to a rise of the RF"
        )
    return -1e6 * metres * eta / (alpha * hz)


def dispersion_warnings(um_per_hz: Floats, momentum_compaction: float | None) -> list[str]:
    """Return warnings if x's dispersion seems to have other units, or the other sign."""
    found, peak = [], np.abs(um_per_hz).max()
    if peak and not USUAL_UM_PER_HZ[0] < peak < USUAL_UM_PER_HZ[1]:
        found.append(f"it is up to {peak:.2g} um/Hz, far from any real ring's: check its units")
    outwards = um_per_hz.mean() * np.sign(momentum_compaction or 1)
    if outwards > _PLAINLY_POSITIVE * np.sqrt((um_per_hz**2).mean()):
        found.append(
            "its sign is unusual, as a rise of the RF moves the orbit inwards where the momentum "
            f"compaction is positive: if it is the optics' dispersion, set {_FOR_OPTICS}"
        )
    return found


def likely_units(values: Floats) -> str:
    """Return the units that bring an RF column nearest to 1 µm/Hz, for `init` to suggest."""
    peak = np.abs(np.nan_to_num(values)).max() or 1.0
    return min(_UNITS_TO_GUESS, key=lambda units: abs(np.log(peak * (um_per_hz(units) or 1))))
