"""The keys of the DSP: its window, and the limits with which it protects the beam."""

from typing import Self

from pydantic import Field, model_validator

from .values import FilePath, OneOrEach, Table


class DspConfig(Table):
    """The card."""

    window: FilePath
    """The mapped window: a PCI resource, a UIO device, or the emulator's plain file."""
    ramp_s: float = Field(1.0, ge=0, le=60)
    """How long closing and opening take."""


class ProtectionKeys(Table):
    """The limits that the runtime enforces in one plane."""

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

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if max(self.corrector_limit_amps) > 2000:
            raise ValueError("corrector_limit_amps must be at most 2000")
        return self
