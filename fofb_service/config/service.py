"""The keys of the configuration file, apart from those of a plane."""

import datetime
import ipaddress
import re
import zoneinfo
from typing import Annotated, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveFloat,
    model_validator,
)

from .beamline import Beamline
from .dsp import DspConfig
from .emulator import EmulatorConfig
from .limits import Limits
from .plane import PlaneConfig
from .values import FilePath, Numbers, Table

Plane = Literal["x", "y"]
PLANES: tuple[Plane, ...] = get_args(Plane)
Role = Literal["display", "slow_feedback", "operator", "expert"]
MAX_PV_NAME = 59  # the most that every client takes
MAX_PREFIX = 36  # which leaves room for the longest name, but for those of beamlines


def _prefix(text: str) -> str:
    if not re.fullmatch(rf"[A-Za-z0-9_:+\-\[\]<>;{{}}]{{0,{MAX_PREFIX}}}", text):
        raise ValueError(
            f"must be at most {MAX_PREFIX} letters, digits and _ : + - [ ] {{ }} < > ;"
        )
    return text


def _time_of_day(value: object) -> object:
    if isinstance(value, str):
        if not (match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", value.strip())):
            raise ValueError(f'{value!r} is not a time of day such as "07:00"')
        return datetime.time(int(match[1]), int(match[2]), int(match[3] or 0))
    return value


def _time_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a known time zone, such as "Europe/London"') from None
    return name


def _network(text: str) -> str:
    return str(ipaddress.ip_network(text))


class StreamConfig(Table):
    """The FA archiver. The emulator listens at the same address."""

    host: str = Field("127.0.0.1", min_length=1)
    """The archiver's name or address."""
    port: int = Field(8888, ge=1, le=65535)
    """The archiver's TCP port."""
    corrector_first_id: int | None = Field(None, ge=2, le=1023)
    """The id of corrector 1. Leave it out where the stream carries no corrector values."""
    decimation: int = Field(1, ge=1, le=100)
    """The stream's decimation factor. Above 1, the IOC monitors the archiver's decimated stream,
    which must have this factor."""


class MonitorConfig(Table):
    """The live spectra."""

    resolution_hz: float = Field(1.0, ge=0.01)
    """The width of a bin."""
    average_s: float = Field(10.0, gt=0, le=3600)
    """The length of the average. It always holds at least one segment."""
    update_s: float = Field(1.0, ge=0.05, le=60)
    """The time between updates of the spectra, in whole half-segments."""
    cutoff_hz: PositiveFloat = 1000.0
    """The frequency up to which `IBM:BPMS` and `IBM:MEAN` integrate."""
    max_hz: PositiveFloat | None = None
    """The highest frequency kept; half the stream's rate by default."""
    bands_hz: list[PositiveFloat] = Field([10.0, 100.0], min_length=2, max_length=2)
    """The two frequencies that part `IBM:LOW`, `IBM:MID` and `IBM:HIGH`."""
    bpms: Numbers | None = None
    """The BPMs that this IOC monitors; all by default."""
    correctors: Numbers | None = None
    """The correctors that this IOC monitors; all by default."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.bands_hz[0] >= self.bands_hz[1]:
            raise ValueError("bands_hz must rise")
        if self.max_hz is not None and self.max_hz < self.cutoff_hz:
            raise ValueError(f"max_hz is below cutoff_hz ({self.cutoff_hz:g})")
        return self


class CommandsConfig(Table):
    """The time limits of operators' commands."""

    wait_s: float = Field(20.0, ge=0.5, le=3600)
    """A command that has waited this long behind others, beyond one `dsp.ramp_s`, is refused. So is
    one whose write to the store takes this long."""
    stall_s: float = Field(5.0, ge=0.5, le=3600)
    """A computation that uses no processor time for this long is stopped."""
    compute_s: float = Field(300.0, ge=1, le=86_400)
    """The deadline of a computation that is still making progress."""


class ReloadConfig(Table):
    """The shift-start reload."""

    times: list[Annotated[datetime.time, BeforeValidator(_time_of_day)]] = Field([])
    """The local times of day of the reload, such as `["07:00", "15:00", "23:00"]`."""
    timezone: Annotated[str, AfterValidator(_time_zone)] | None = None
    """The time zone of `times`, such as `Europe/London`. It is needed with `times`."""
    max_matrix_change: PositiveFloat = 0.1
    """The largest change since the last load that a reload accepts, as a fraction of the norm."""

    @model_validator(mode="after")
    def _check_zone(self) -> Self:
        if self.times and self.timezone is None:
            raise ValueError('`times` needs a `timezone`, such as "Europe/London"')
        return self


class PermitConfig(Table):
    """A PV that must be above a threshold for the loop to be closed."""

    pv: str = Field(min_length=1, max_length=59)
    """The name of the permit's PV, which is usually the beam current."""
    threshold: float
    """The value that it must exceed."""


class Writer(Table):
    """A group of clients that may write."""

    address: Annotated[str, AfterValidator(_network)]
    """A peer address, or a network such as `192.0.2.0/24`."""
    users: list[str] | None = None
    """The names of the users who may write, as the clients declare them. By default any user
    may."""
    role: Role = "expert"
    """The clients' role, which is `display`, `slow_feedback`, `operator` or `expert`: see
    [access](../how-to/control-access.md)."""


class AccessConfig(Table):
    """The clients that may write. Anyone may read."""

    writers: list[Writer] = Field([Writer(address="127.0.0.0/8"), Writer(address="::1")])
    """The clients that may write; loopback by default. A list of your own replaces that."""


class PostMortemConfig(Table):
    """The record of the stream that each trip leaves."""

    seconds: float = Field(2.0, ge=0.5, le=60)
    """The length of the record."""
    keep: int = Field(20, ge=1)
    """The number of post-mortem files that are kept."""


class Planes(Table):
    """The planes to control."""

    x: PlaneConfig | None = None
    """The horizontal plane."""
    y: PlaneConfig | None = None
    """The vertical plane."""


class Config(Table):
    """The whole file."""

    prefix: Annotated[str, AfterValidator(_prefix)] = "FOFB:"
    """The text that every PV's name starts with."""
    state_dir: FilePath = Field("state", validate_default=True)
    """The folder for the store and the post-mortem files."""
    matrix_dir: FilePath | None = None
    """The only folder in which the `MATRIX` PVs may name a file. Without it they name none."""
    sample_rate_hz: float = Field(10_000.0, ge=10, le=1e6)
    """The loop's sample rate."""
    dsp: DspConfig = Field({}, validate_default=True)
    stream: StreamConfig = StreamConfig()
    monitor: MonitorConfig = MonitorConfig()
    limits: Limits = Limits()
    commands: CommandsConfig = CommandsConfig()
    reload: ReloadConfig = ReloadConfig()
    permit: PermitConfig | None = None
    access: AccessConfig = AccessConfig()
    postmortem: PostMortemConfig = PostMortemConfig()
    beamlines: list[Beamline] = Field([])
    emulator: EmulatorConfig = EmulatorConfig()
    plane_tables: Planes = Field(alias="planes")

    @property
    def planes(self) -> dict[Plane, PlaneConfig]:
        return {plane: table for plane in PLANES if (table := getattr(self.plane_tables, plane))}

    @model_validator(mode="after")
    def _check_planes(self) -> Self:
        if not self.planes:
            raise ValueError("there is neither a [planes.x] nor a [planes.y] table")
        for plane, table in self.planes.items():
            try:
                table.check_bandwidths(self.sample_rate_hz, bool(table.fast or table.fast_response))
            except ValueError as error:
                raise ValueError(f"planes.{plane}: {error}") from None
        places = self.dsp.windows(self.planes)
        if len({place.window for place in places}) < len(places):
            raise ValueError("dsp: the planes name one window, but at different offsets")
        return self

    @model_validator(mode="after")
    def _check_beamlines(self) -> Self:
        names = [beamline.name for beamline in self.beamlines]
        room = MAX_PV_NAME - len(f"{self.prefix}X:BEAMLINE::POSITION")
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"beamlines: two are named {name}")
            if len(name) > room:
                raise ValueError(f"beamlines: {name} is too long, as the prefix leaves it {room}")
        return self
