"""The keys of one plane's table."""

from pathlib import Path
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PositiveFloat, ValidationInfo, model_validator

from .values import Numbers, Table, format_numbers, resolve_path

Compensator = Literal["none", "paper", "weighted"]
COMPENSATORS: tuple[Compensator, ...] = get_args(Compensator)
MAX_MU = 1e9
Bandwidth = Annotated[float, Field(ge=0.001)]  # much lower, and its pole would round to 1


def _file_or_model(value: object, info: ValidationInfo) -> Path | str:
    if isinstance(value, str) and value.startswith("model:"):
        return str(value)
    return resolve_path(value, info)


def _as_list(value: object) -> object:
    return value if isinstance(value, list) else [value]


class Source(Table):
    """Where a response matrix is."""

    file: Annotated[Path | str, BeforeValidator(_file_or_model)]
    """The file, or a built-in ring: `model:diamond` or `model:diamond2`."""
    variable: str | None = None
    """The array to take, where the file holds several."""
    rows: Numbers | None = None
    """The rows that are this plane's BPMs; all by default."""
    columns: Numbers | None = None
    """The columns that are this plane's correctors; all by default."""
    units: str | None = None
    """Such as `mm/A` or `um/urad`. Needed where the file states none; overrides the file's."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | Path) else value


OneOrEach = Annotated[list[PositiveFloat], BeforeValidator(_as_list), Field(min_length=1)]


class Tuning(Table):
    """What operators adjust. In the configuration these are the starting values."""

    bandwidth_hz: Bandwidth
    """Closed-loop bandwidth of the modes that the fast array reaches, or of a single array."""
    slow_bandwidth_hz: Bandwidth | None = None
    """Closed-loop bandwidth of the slow array. Needed with a fast array."""
    mu: float = Field(1.0, ge=0, le=MAX_MU)
    """Regularisation, in the square of the matrix's own units."""
    input_compensator: Compensator = "paper"
    """`none`, `paper` or `weighted`."""

    def check_bandwidths(self, sample_rate_hz: float, two_arrays: bool) -> None:
        """Raise ValueError unless slow <= fast < Nyquist."""
        if self.bandwidth_hz >= sample_rate_hz / 2:
            raise ValueError(
                f"bandwidth_hz ({self.bandwidth_hz:g}) must be below half the sample rate "
                f"({sample_rate_hz / 2:g} Hz)"
            )
        if two_arrays and self.slow_bandwidth_hz is None:
            raise ValueError("slow_bandwidth_hz is needed, as there is a fast array")
        if two_arrays and (self.slow_bandwidth_hz or 0) > self.bandwidth_hz:
            raise ValueError(
                f"the slow bandwidth (slow_bandwidth_hz, {self.slow_bandwidth_hz:g} Hz) is above "
                f"the fast one (bandwidth_hz, {self.bandwidth_hz:g} Hz)"
            )


class PlaneConfig(Tuning):
    """One plane's machine, controller and protection."""

    response: Source
    """The response matrix, BPMs by correctors: a path, a built-in ring, or a table."""
    fast_response: Source | None = None
    """The fast array's matrix, if it is apart. Its correctors are numbered after the others."""
    kick_urad_per_amp: OneOrEach | None = None
    """Calibration of a matrix in angle units: one number, or one for each corrector."""
    bpms: Numbers | None = None
    """The BPMs to control; all by default."""
    slow: Numbers | None = None
    """The slow array; by default every corrector that is not fast."""
    fast: Numbers | None = None
    """The fast array; by default that of `fast_response` or the built-in ring, or else none."""
    delay_samples: int = Field(ge=0, le=62)
    """The loop's delay, beyond the one sample of the hold."""
    slow_corrector_hz: Bandwidth
    """The slow correctors' first-order bandwidth."""
    fast_corrector_hz: Bandwidth | None = None
    """The fast correctors' first-order bandwidth. Needed with a fast array."""
    mode_weights: list[PositiveFloat] = Field(default_factory=list)
    """W: weights of the strongest modes, in order. The other modes have weight 1."""
    leak: float = Field(1e-6, ge=0, lt=1)
    """Both q filters are scaled by 1 - leak, which keeps the integrators off the unit circle."""
    discretisation: Literal["exact", "zoh"] = "exact"
    """`exact`, or `zoh` as in Diamond's experiment."""
    read_limit_um: float = Field(100.0, ge=0.001, le=1e6)
    """BPM readings are clipped to this distance from the reference."""
    output_limit_amps: float = Field(4.99, ge=1e-6, le=1000)
    """The controller's outputs are clipped to this."""
    trip_um: float = Field(145.0, ge=0.001, le=1e6)
    """A controlled BPM this far from the reference for `trip_samples` trips the loop."""
    trip_samples: int = Field(5, ge=1, le=1_000_000)
    """How many samples running a BPM must be at or past `trip_um`."""
    corrector_limit_amps: OneOrEach = Field(default_factory=lambda: [5.0])
    """Trip level for a magnet's current, slow setpoint included: one number, or one for each."""
    ibm_warning_um: PositiveFloat | None = None
    """IBM at which the IBM PVs go MINOR."""
    ibm_alarm_um: PositiveFloat | None = None
    """IBM at which the IBM PVs go MAJOR."""
    beam_size_um: OneOrEach | None = None
    """RMS beam size, for `IBM:FRACTION`: one number, or one for each BPM."""

    @model_validator(mode="after")
    def _check_arrays(self) -> Self:
        if both := set(self.slow or ()) & set(self.fast or ()):
            raise ValueError(
                f"corrector {format_numbers(both)} is in both arrays, `slow` and `fast`"
            )
        if max(self.corrector_limit_amps) > 2000:
            raise ValueError("corrector_limit_amps must be at most 2000")
        return self

    @property
    def corrector_hz(self) -> tuple[float, float]:
        """Slow and fast. Without a fast array the second is the first."""
        return self.slow_corrector_hz, self.fast_corrector_hz or self.slow_corrector_hz

    @property
    def tuning(self) -> Tuning:
        return Tuning(**{name: getattr(self, name) for name in Tuning.model_fields})
