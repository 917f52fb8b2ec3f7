"""The keys that describe one plane of the ring."""

from typing import Annotated, Self

from pydantic import Field, PositiveFloat, model_validator

from .dynamics import DynamicsKeys
from .per_array import PerArray, shared_or_per_array
from .source import DispersionSource, Source
from .values import NonZero, Numbers, SignedOneOrEach, format_numbers

MAX_DECIMATION = 256
Calibration = Annotated[
    list[float] | PerArray[float], shared_or_per_array(SignedOneOrEach, each=NonZero)
]
SlewRate = Annotated[float | PerArray[float], shared_or_per_array(PositiveFloat)]


class MachineKeys(DynamicsKeys):
    """These keys describe your model of the ring, for which the gains are designed."""

    response: Source
    """The response matrix, as BPMs × correctors. Give the path of a [matrix file](matrices.md), the
    name of a built-in ring, or [a table](#response-and-fast_response-as-tables)."""
    fast_response: Source | None = None
    """The fast array's response matrix, in the same forms. Its correctors are numbered after those
    of `response`. Leave it out if `response` holds every corrector."""
    kick_urad_per_amp: Calibration | None = None
    """The correctors' calibration in µrad/A, which only a matrix whose kicks are angles needs. Give
    one number, one for each array, or one for each corrector. It is negative where a positive
    current gives a negative kick."""
    corrector_units_per_amp: Calibration | None = None
    """The correctors' calibration, which only a matrix whose kicks are neither angles nor amps
    needs, such as one in `m/Counts`. It is the number of those units in one amp, in the same forms
    as `kick_urad_per_amp`."""
    slew_amps_per_s: SlewRate | None = None
    """The fastest that a power supply can change its current, in A/s. Give one number, or one for
    each array. Without it, the supplies have no such limit."""
    slow_decimation: int = Field(1, ge=1, le=MAX_DECIMATION)
    """The number of samples between updates of the slow array's outputs. Above 1, the loop runs at
    [two rates](../explanations/two-rates.md). A plane's only array is still updated in every
    sample."""
    bpms: Numbers | None = None
    """The BPMs that the loop controls. Without it, the loop controls all of them."""
    slow: Numbers | None = None
    """The correctors of the slow array. Without it, every corrector that is not fast is slow."""
    fast: Numbers | None = None
    """The correctors of the fast array. Without it, they are those of `fast_response` or of the
    built-in ring, and otherwise the plane has no fast array."""
    dispersion: DispersionSource | None = None
    """The orbit's change with the RF frequency. Give a path, the number of the RF column in
    `response`, or [a table](#dispersion-as-a-table). The built-in rings have their own. Without a
    dispersion, `RF:STEP` is INVALID."""
    matrix_error: float = Field(0.0, ge=0, le=0.5)
    """The uncertainty of the matrix, as the Frobenius norm of its error divided by that of the
    matrix. The design allows for such an error, and the gate refuses gains that would not tolerate
    it. With 0, the matrix is taken as exact."""
    gain_error: float = Field(0.0, ge=0, le=0.5)
    """The RMS uncertainty of the correctors' gains, as a fraction. The gate reports the peak of the
    sensitivity under such errors, as `robust_peak_db`. With 0, the gains are taken as exact."""
    bandwidth_error: float = Field(0.0, ge=0, le=0.5)
    """The RMS uncertainty of the correctors' bandwidths, as a fraction. It counts in
    `robust_peak_db` until you adopt a measurement. With 0, the bandwidths are taken as exact."""
    synchrotron_hz: PositiveFloat | None = None
    """The frequency of the beam's energy oscillation in Hz, to within 10 %. The design then avoids
    driving that oscillation, and the gate checks that it does. The key needs `dispersion`. Without
    the key, both ignore the oscillation."""

    @model_validator(mode="after")
    def _check_arrays(self) -> Self:
        if both := set(self.slow or ()) & set(self.fast or ()):
            raise ValueError(
                f"corrector {format_numbers(both)} is in both arrays, `slow` and `fast`"
            )
        return self
