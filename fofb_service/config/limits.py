"""The keys of the gate, and the limit on measurements."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from .values import Table


class Limits(Table):
    """The limits that a design must meet to be loaded, beside being stable."""

    peak_db: float = 6.0
    """The highest allowed peak of the sensitivity S."""
    low_peak_db: float = 3.0
    """The same, up to a five-hundredth of the sample rate."""
    delta_max: NonNegativeFloat = 0.0
    """The least allowed Δmax, mm/A."""
    fast_gain: PositiveFloat | None = None
    """The highest allowed gain from disturbance to the fast magnets, A/mm."""
    slow_gain: PositiveFloat | None = None
    """The highest allowed gain from disturbance to the slow magnets, A/mm."""
    delay_margin: NonNegativeFloat | None = None
    """The least added delay, in samples, that the loop must survive."""
    robust_peak_db: float | None = None
    """The highest allowed peak of S with errors of `gain_error` in the correctors' gains."""
    measure_um: float = Field(100.0, ge=0.01, le=100)
    """The most that `MEASURE:UM` may be."""
