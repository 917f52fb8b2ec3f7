"""The keys that shape a controller for a given machine."""

from typing import Literal, Self, get_args

from pydantic import Field, PositiveFloat

from .lines import Lines
from .values import Bandwidth, Table

Compensator = Literal["none", "paper", "weighted"]
COMPENSATORS: tuple[Compensator, ...] = get_args(Compensator)
MAX_MU = 1e9


class Tuning(Table):
    """Operators adjust these settings. The configuration gives their starting values."""

    bandwidth_hz: Bandwidth
    """The closed-loop bandwidth in Hz of the modes that the fast array reaches. With a single
    array, it is that array's bandwidth."""
    slow_bandwidth_hz: Bandwidth | None = None
    """The closed-loop bandwidth of the slow array, in Hz. A plane with a fast array needs this key,
    and a single array does not use it."""
    mu: float = Field(1.0, ge=0, le=MAX_MU)
    """The regularisation μ, in the square of the matrix's own units. It slows the weak modes, whose
    squared singular value is below μ. With 0, no mode is slowed."""
    input_compensator: Compensator = "paper"
    """The way in which the fast array's gain matrix is formed: `none`, `paper` or
    [`weighted`](../explanations/weighted-compensator.md). The compensator keeps the fast array from
    amplifying orbits that it cannot correct."""
    lines: Lines = ()
    """A list of up to six [frequencies to reject](../explanations/tuning.md#lines). Each is a
    number in Hz, or [a table](#an-entry-of-lines-as-a-table). Lines need a runtime of [layout
    2](window.md) or later. By default there are none."""

    def check_rate(self, sample_rate_hz: float) -> None:
        """Raise ValueError if the bandwidth or a line is too high for this sample rate."""
        if self.bandwidth_hz >= sample_rate_hz / 2:
            raise ValueError(
                f"bandwidth_hz ({self.bandwidth_hz:g}) must be below half the sample rate "
                f"({sample_rate_hz / 2:g} Hz)"
            )
        for line in self.lines:
            if line.hz + 2 * line.half_width_hz >= sample_rate_hz / 2:
                raise ValueError(
                    f"the line at {line.hz:g} Hz must be at least its width below half the sample "
                    f"rate ({sample_rate_hz / 2:g} Hz)"
                )

    def check_bandwidths(self, sample_rate_hz: float, two_arrays: bool) -> None:
        """Raise ValueError unless slow <= fast < Nyquist."""
        self.check_rate(sample_rate_hz)
        if two_arrays and self.slow_bandwidth_hz is None:
            raise ValueError("slow_bandwidth_hz is needed, as there is a fast array")
        if two_arrays and (self.slow_bandwidth_hz or 0) > self.bandwidth_hz:
            raise ValueError(
                f"the slow bandwidth (slow_bandwidth_hz, {self.slow_bandwidth_hz:g} Hz) is above "
                f"the fast one (bandwidth_hz, {self.bandwidth_hz:g} Hz)"
            )


class FullTuning(Tuning):
    """These keys shape [the controller](../explanations/controller.md).

    The first five are only starting values, because operators can change them through PVs. The
    others can be set only in the configuration.
    """

    mode_weights: list[PositiveFloat] = Field(default_factory=list)
    """A list of weights for the strongest modes, with the strongest first. A mode's weight
    multiplies its squared singular value, so a weight above 1 makes μ slow that mode less. Modes
    beyond the list have the weight 1."""
    leak: float = Field(1e-6, ge=0, lt=1)
    """The integrators' leak, as a fraction. The controller's filters are scaled by 1 - `leak`,
    which keeps the integrators' poles off the unit circle. At least this fraction of a static error
    stays uncorrected."""
    discretisation: Literal["exact", "zoh"] = "exact"
    """The way in which the controller's filters are discretised. With `exact`, the controller's
    model lines up with the ring. With `zoh`, as in Diamond's experiment, the model lags by one
    sample."""

    @property
    def tuning(self) -> Tuning:
        """Return the part of the tuning that operators adjust."""
        return Tuning(**{name: getattr(self, name) for name in Tuning.model_fields})

    def with_tuning(self, tuning: Tuning) -> Self:
        return self.model_copy(update=dict(tuning))
