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
    """The keys that describe the site's model of the ring."""

    response: Source
    """The response matrix, BPMs by correctors: a path, a built-in ring, or a table."""
    fast_response: Source | None = None
    """The fast array's matrix, if it is apart. Its correctors are numbered after the others."""
    kick_urad_per_amp: Calibration | None = None
    """The calibration of a matrix in angle units: one number, one for each array, or one for each
    corrector. It is negative where a positive current gives a negative kick."""
    corrector_units_per_amp: Calibration | None = None
    """The calibration of a matrix in other units, such as `m/Counts`: how many of them make an
    amp."""
    slew_amps_per_s: SlewRate | None = None
    """The fastest that a supply can change its current: one number, or one for each array. By
    default there is no such limit."""
    slow_decimation: int = Field(1, ge=1, le=MAX_DECIMATION)
    """The slow array's outputs are worked out once in this many samples. A single array still runs
    in every sample."""
    bpms: Numbers | None = None
    """The BPMs to control; all by default."""
    slow: Numbers | None = None
    """The slow array; by default every corrector that is not fast."""
    fast: Numbers | None = None
    """The fast array; by default that of `fast_response` or the built-in ring, or else none."""
    dispersion: DispersionSource | None = None
    """The orbit's change with the RF frequency: a path, the number of `response`'s RF column, or a
    table. The built-in rings have their own."""
    matrix_error: float = Field(0.0, ge=0, le=0.5)
    """The uncertainty of the matrix, as the error's Frobenius norm over the matrix's. The design
    allows for such an error, and the gate demands that it be tolerated."""
    gain_error: float = Field(0.0, ge=0, le=0.5)
    """The uncertainty of the correctors' gains, as an RMS fraction. The gate gives the peak of S
    with such errors."""
    bandwidth_error: float = Field(0.0, ge=0, le=0.5)
    """The uncertainty of the correctors' bandwidths, as an RMS fraction, until a measurement is
    adopted."""
    synchrotron_hz: PositiveFloat | None = None
    """The frequency of the energy oscillation, to 10 %. The design keeps off it, and the gate
    checks that. It needs the dispersion."""

    @model_validator(mode="after")
    def _check_arrays(self) -> Self:
        if both := set(self.slow or ()) & set(self.fast or ()):
            raise ValueError(
                f"corrector {format_numbers(both)} is in both arrays, `slow` and `fast`"
            )
        return self
