"""The keys of the gate, and the limit on measurements."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from .values import Table


class Limits(Table):
    """This table sets the limits that a gain set must meet before it can be loaded.

    [The gate](../explanations/gate.md) applies them, and also requires that the loop be stable. S
    is the sensitivity: the orbit with the loop closed, divided by the orbit with the loop open. The
    last key limits measurements, and is no part of the gate.
    """

    peak_db: float = 6.0
    """The highest allowed peak of S, in dB."""
    low_peak_db: float = 3.0
    """The highest allowed peak of S at frequencies up to a five-hundredth of the sample rate, in
    dB."""
    delta_max: NonNegativeFloat = 0.0
    """The lowest allowed Δmax, in mm/A. No error in the matrix whose norm is below Δmax can make
    the loop unstable. With 0, there is no limit."""
    fast_gain: PositiveFloat | None = None
    """The highest allowed gain from the disturbance to the fast correctors' currents, in A/mm.
    Without it, there is no limit."""
    slow_gain: PositiveFloat | None = None
    """The highest allowed gain from the disturbance to the slow correctors' currents, in A/mm.
    Without it, there is no limit."""
    delay_margin: NonNegativeFloat | None = None
    """The added delay, in samples, under which the loop must stay stable. Without it, there is no
    limit."""
    robust_peak_db: float | None = None
    """The highest allowed peak of S, in dB, when the correctors have random errors of the plane's
    `gain_error` and `bandwidth_error`. Without it, there is no limit."""
    measure_um: float = Field(100.0, ge=0.01, le=100)
    """The highest allowed value of `MEASURE:UM`, which is the RMS motion in µm that a measurement
    may add."""
