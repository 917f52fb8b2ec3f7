"""The keys that shape a controller for a given machine."""

from typing import Literal, Self, get_args

from pydantic import Field, PositiveFloat

from .lines import Lines
from .values import Bandwidth, Table

Compensator = Literal["none", "paper", "weighted"]
COMPENSATORS: tuple[Compensator, ...] = get_args(Compensator)
MAX_MU = 1e9


class Tuning(Table):
    """The settings that operators adjust. In the configuration these are the starting values."""

    bandwidth_hz: Bandwidth
    """The closed-loop bandwidth of the modes that the fast array reaches, or of a single array."""
    slow_bandwidth_hz: Bandwidth | None = None
    """The closed-loop bandwidth of the slow array. It is needed with a fast array."""
    mu: float = Field(1.0, ge=0, le=MAX_MU)
    """The regularisation, in the square of the matrix's own units."""
    input_compensator: Compensator = "paper"
    """The kind of input compensator: `none`, `paper` or `weighted`."""
    lines: Lines = ()
    """A list of up to six frequencies to [reject](../explanations/tuning.md#lines): numbers, or
    tables of `hz`, `width_hz` and `depth` (0 to 1). They need a runtime of layout 2."""

    def check_rate(self, sample_rate_hz: float) -> None:
        """Raise ValueError for what no other setting could make right at this rate."""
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
    """The operators' tuning, and the choices that only the configuration makes."""

    mode_weights: list[PositiveFloat] = Field(default_factory=list)
    """The weights W of the strongest modes, in order. The other modes have weight 1."""
    leak: float = Field(1e-6, ge=0, lt=1)
    """The integrators' leak. Both q filters are scaled by 1 - leak, which keeps the integrators off
    the unit circle."""
    discretisation: Literal["exact", "zoh"] = "exact"
    """The way in which the filters are discretised: `exact`, or `zoh` as in Diamond's
    experiment."""

    @property
    def tuning(self) -> Tuning:
        """The part of the tuning that operators adjust."""
        return Tuning(**{name: getattr(self, name) for name in Tuning.model_fields})

    def with_tuning(self, tuning: Tuning) -> Self:
        return self.model_copy(update=dict(tuning))
