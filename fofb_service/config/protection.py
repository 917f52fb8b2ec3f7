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
    """These keys set the limits that protect the beam in one plane.

    A trip stops the feedback until `RESET`. [How to set the
    protections](../how-to/set-the-protections.md) helps you to choose the values, and [how the beam
    is protected](../explanations/protection.md) gives the rules.
    """

    read_limit_um: float = Field(100.0, ge=0.001, le=1e6)
    """The distance from the reference, in µm, to which the DSP clips each BPM's reading."""
    output_limit_amps: OutputLimit = 4.99
    """The current in A to which the DSP clips each of the controller's outputs. Give one number, or
    one for each array."""
    trip_um: float = Field(145.0, ge=0.001, le=1e6)
    """The orbit's trip level, in µm from the reference. The loop trips when a controlled BPM has
    been this far away for `trip_samples`."""
    trip_samples: int = Field(5, ge=1, le=1_000_000)
    """The number of consecutive samples for which a BPM must be at or past `trip_um` before the
    loop trips."""
    corrector_limit_amps: TripLevel = Field(default_factory=lambda: [5.0])
    """The trip level in A for a magnet's whole current, which includes the slow feedback's
    `COR:SETPOINT`. Give one number, one for each array, or one for each corrector."""
    on_trip: Literal["zero", "hold"] = "zero"
    """The effect of a trip on the outputs. With `zero`, they go to zero. With `hold`, they keep the
    currents from before the fault."""
    on_bad_bpm: Literal["trip", "mask"] = "trip"
    """The DSP's answer to a BPM that freezes, or jumps without the beam. With `trip`, it trips the
    loop. With `mask`, it ignores that BPM and keeps the loop closed."""
    max_masked: int = Field(4, ge=1, le=1024)
    """The most BPMs that may be masked under `on_bad_bpm = "mask"`. One more bad BPM trips the
    loop."""
    frozen_ms: float = Field(5.0, ge=0, le=10_000)
    """The time in ms after which a BPM counts as frozen, if its reading repeats or otherwise [stops
    following the beam](../explanations/bad-readings.md#readings-that-stop-answering). With 0, this
    guard is off."""
    jump_um: float | None = Field(None, ge=0.001, le=1e6)
    """The change of a reading within one sample, in µm, that counts as a jump. A BPM that jumps
    alone is bad, and a jump of the whole beam pauses the loop. Without this key, the running loop
    does not look for jumps."""
    pause_ms: float = Field(10.0, ge=0, le=1000)
    """The time in ms for which the outputs stay still after the last jump of the whole beam, as at
    an injection. It has no effect without `jump_um`."""
    oscillation_um: float | None = Field(None, ge=0.001, le=1e6)
    """The distance from the reference, in µm, beyond which swings of the orbit count as an
    oscillation. Without it, the level is `read_limit_um`, but no less than half of `trip_um` and no
    more than `trip_um`."""
    oscillation_ms: float = Field(80.0, ge=0, le=60_000)
    """The time in ms for which an oscillation may be beyond `oscillation_um` before the loop trips.
    With 0, this guard is off."""
    saturation_ms: float = Field(500.0, ge=0, le=600_000)
    """The time in ms for which outputs may stay at `output_limit_amps` before the loop trips. With
    0, this guard is off."""
    capture_um: float | None = Field(None, ge=0.001, le=1e6)
    """The largest distance from the reference, in µm, from which closing the loop [draws the orbit
    in](../explanations/protection.md#moving-the-reference) gradually. It must be at least
    `trip_um`. Without it, closing on an orbit beyond `trip_um` trips the loop."""
    reference_um_per_s: float = Field(500.0, ge=0.001, le=1e6)
    """The highest speed, in µm/s at any BPM, at which the loop moves to a new reference or draws an
    orbit in."""
    reference_limit_um: float | None = Field(None, ge=0.001, le=1e6)
    """The furthest, in µm, that one write may move any BPM's reference while the loop is closed or
    held. Without it, there is no such limit."""
    correction_limit_um: float | None = Field(None, ge=0.001, le=1e6)
    """The furthest, in µm, that the loop's own currents may move the beam at any BPM before the IOC
    trips the loop. The IOC [works this out from the
    matrix](../explanations/bad-readings.md#stale-readings), so it trusts no reading. Moves that the
    reference or drawing in asked for do not count. With this key, the DSP also trips when a BPM
    replays a stale buffer. Without it, both guards are off."""
    drift_alarm_um: float = Field(10.0, ge=0, le=1e6)
    """The distance in µm by which a BPM may disagree with the rest of the ring before
    `ALARM:DEVICE` names it as drifting. With 0, no BPM is named."""
    dead_alarm_ma: float = Field(40.0, ge=0.001, le=1e6)
    """The current in mA that the loop may add to a corrector, with no response from the beam,
    before `ALARM:DEVICE` names that corrector. Keep it above the currents that correct the gap
    moves of insertion devices."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        levels = self.corrector_limit_amps
        if isinstance(levels, list) and max(levels) > MAX_TRIP_AMPS:
            raise ValueError(f"corrector_limit_amps must be at most {MAX_TRIP_AMPS}")
        if self.capture_um is not None and self.capture_um < self.trip_um:
            raise ValueError(f"capture_um must be at least trip_um ({self.trip_um:g})")
        return self
