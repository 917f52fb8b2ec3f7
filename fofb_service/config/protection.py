"""The limits with which the DSP protects the beam."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .per_array import PerArray, shared_or_per_array
from .values import OneOrEach, Table

MAX_TRIP_AMPS = 2000
"""The runtime holds a current in µA, in 32 bits."""
OutputLimit = Annotated[
    float | PerArray[float], shared_or_per_array(Annotated[float, Field(ge=1e-6, le=1000)])
]
TripLevel = Annotated[
    list[float] | PerArray[float],
    shared_or_per_array(OneOrEach, each=Annotated[float, Field(gt=0, le=MAX_TRIP_AMPS)]),
]


class ProtectionKeys(Table):
    """The limits that protect the beam in one plane."""

    read_limit_um: float = Field(100.0, ge=0.001, le=1e6)
    """BPM readings are clipped to this distance from the reference."""
    output_limit_amps: OutputLimit = 4.99
    """The controller's outputs are clipped to this: one number, or one for each array."""
    trip_um: float = Field(145.0, ge=0.001, le=1e6)
    """A controlled BPM this far from the reference for `trip_samples` trips the loop."""
    trip_samples: int = Field(5, ge=1, le=1_000_000)
    """The number of consecutive samples for which a BPM must be at or past `trip_um`."""
    corrector_limit_amps: TripLevel = Field(default_factory=lambda: [5.0])
    """The trip level for a magnet's current, slow setpoint included: one number, one for each
    array, or one for each corrector."""
    on_trip: Literal["zero", "hold"] = "zero"
    """The action at a trip: `zero` the outputs, or `hold` the currents from before the fault."""
    on_bad_bpm: Literal["trip", "mask"] = "trip"
    """The action when a BPM freezes or jumps alone: `trip` the loop, or `mask` the BPM and go
    on."""
    max_masked: int = Field(4, ge=1, le=1024)
    """The most BPMs that may be masked. With `mask`, one more bad BPM trips the loop."""
    frozen_ms: float = Field(5.0, ge=0, le=10_000)
    """A reading that repeats for this long in a noisy ring is frozen; 0 for no such guard."""
    jump_um: float | None = Field(None, ge=0.001, le=1e6)
    """A reading that moves this far in one sample is not the beam's steady motion."""
    pause_ms: float = Field(10.0, ge=0, le=1000)
    """The time for which the outputs wait after the whole beam's last jump. It needs `jump_um`."""
    oscillation_um: float | None = Field(None, ge=0.001, le=1e6)
    """The level beyond which swings count as an oscillation. By default it is the read limit, kept
    between half of `trip_um` and all of it."""
    oscillation_ms: float = Field(80.0, ge=0, le=60_000)
    """The time for which an oscillation may be beyond `oscillation_um` before the loop trips; 0 for
    no such trip."""
    saturation_ms: float = Field(500.0, ge=0, le=600_000)
    """The time for which outputs may be at their clip before the loop trips; 0 for no such trip."""
    capture_um: float | None = Field(None, ge=0.001, le=1e6)
    """The furthest from the reference that an orbit may be for closing to draw it in, even though
    it is beyond `trip_um`."""
    reference_um_per_s: float = Field(500.0, ge=0.001, le=1e6)
    """The fastest that a new reference is ramped in, or an orbit drawn in."""
    reference_limit_um: float | None = Field(None, ge=0.001, le=1e6)
    """The furthest that one write may move any BPM's reference, with the loop closed or held."""
    correction_limit_um: float | None = Field(None, ge=0.001, le=1e6)
    """The furthest that the loop's own currents may move any BPM, by the matrix, beyond what the
    reference and drawing in asked of them. Past it the IOC stops the loop. It trusts no reading.
    With this key the DSP also trips on a stale buffer."""
    drift_alarm_um: float = Field(10.0, ge=0, le=1e6)
    """The distance by which a BPM may disagree with the rest of the ring before it is named; 0 for
    never."""
    dead_alarm_ma: float = Field(40.0, ge=0.001, le=1e6)
    """The missing current at which a corrector is named. Keep it above gap moves."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        levels = self.corrector_limit_amps
        if isinstance(levels, list) and max(levels) > MAX_TRIP_AMPS:
            raise ValueError(f"corrector_limit_amps must be at most {MAX_TRIP_AMPS}")
        if self.capture_um is not None and self.capture_um < self.trip_um:
            raise ValueError(f"capture_um must be at least trip_um ({self.trip_um:g})")
        return self
