"""The two JSON texts of a post-mortem file, from version 2. Devices are numbered from 1."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..config import MAX_DEVICES, Plane

LATEST_TIME = 2.5e11
"""A Unix time in the year 9892. Python's dates end soon after."""
Number = Annotated[int, Field(ge=1, le=MAX_DEVICES)]
Word = Annotated[int, Field(ge=-(2**31), lt=2**32)]
Time = Annotated[float, Field(ge=0, le=LATEST_TIME)]


class _Json(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class StopEntry(_Json):
    """The file's `stop`: a `Stop`, and where it falls among the samples."""

    plane: Plane
    cause: str
    words: str
    time: Time
    device: Annotated[int, Field(ge=1, le=2**32)] | None
    device_name: str
    frame: Annotated[int, Field(ge=0)] | None
    """The zero-based row of `samples` at the stop, or None if the stream missed it."""
    counted: bool
    """Whether the DSP's own count of samples gave `frame`. Otherwise the IOC's clock did."""


class Command(_Json):
    """An entry of the audit trail."""

    time: Time
    who: str
    pv: str
    value: str
    ok: bool
    outcome: str


class Circumstances(_Json):
    """The file's `circumstances`: what ran when the IOC saw the stop."""

    gains: dict[str, str]
    """The gain set's id, tuning and figures, in words, by name."""
    bpms: list[Number]
    """The controlled BPMs."""
    slow: list[Number]
    fast: list[Number]
    masked: list[Number]
    held: bool
    """Whether the currents were kept."""
    trip_nm: Word
    reference_nm: list[Word]
    """The reference that had been asked for, at every BPM. Its ramp may not have arrived."""
    setpoints_ua: list[Word]
    """The slow feedback's current in every corrector."""
    corrector_limit_ua: list[Word]
    bpm_names: list[str]
    corrector_names: list[str]
    commands: list[Command] | None
    """The last commands before the stop, oldest first, or None if the store could not be read."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.reference_nm), len(self.setpoints_ua)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        bpms, correctors = self.shape
        fits = (
            len(self.bpm_names) == bpms
            and len(self.corrector_names) == len(self.corrector_limit_ua) == correctors
            and max(self.bpms + self.masked, default=0) <= bpms
            and max(self.slow + self.fast, default=0) <= correctors
        )
        if not (fits and self.bpms and self.slow):
            raise ValueError("its lists of devices do not fit each other")
        return self
