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
    """This table says where the IOC finds the FA archiver's stream of readings.

    The emulator serves its own stream at the same address.
    """

    host: str = Field("127.0.0.1", min_length=1)
    """The FA archiver's host name or address."""
    port: int = Field(8888, ge=1, le=65535)
    """The FA archiver's TCP port."""
    corrector_first_id: int | None = Field(None, ge=2, le=1023)
    """The stream's id for corrector 1, after which the other correctors follow in order. Leave it
    out if the stream carries no correctors' values. The correctors' spectra, the measurements,
    `TUNE` and `LOCATE` need those values."""
    decimation: int = Field(1, ge=1, le=100)
    """The factor by which the monitored stream is decimated. With 1, the IOC monitors the full
    rate. Above 1, it monitors the archiver's decimated stream, which must have this factor."""


class MonitorConfig(Table):
    """This table sets how the IOC computes [the live spectra](../explanations/spectra.md)."""

    resolution_hz: float = Field(1.0, ge=0.01)
    """The width of a frequency bin, in Hz. Each Fourier transform takes a segment of the stream
    that lasts for the inverse of this width."""
    average_s: float = Field(10.0, gt=0, le=3600)
    """The length of the sliding average, in seconds. The average always holds at least one
    segment."""
    update_s: float = Field(1.0, ge=0.05, le=60)
    """The time between updates of the spectra, in seconds. The IOC rounds it to a whole number of
    half segments."""
    cutoff_hz: PositiveFloat = 1000.0
    """The frequency in Hz up to which `IBM:BPMS` and `IBM:MEAN` integrate the beam's motion."""
    max_hz: PositiveFloat | None = None
    """The highest frequency in the spectra, in Hz. Without it, they reach half of the stream's
    rate."""
    bands_hz: list[PositiveFloat] = Field([10.0, 100.0], min_length=2, max_length=2)
    """The two frequencies in Hz that separate the bands of `IBM:LOW`, `IBM:MID` and `IBM:HIGH`."""
    bpms: Numbers | None = None
    """The BPMs that this IOC monitors. Without it, the IOC monitors all of them."""
    correctors: Numbers | None = None
    """The correctors that this IOC monitors. Without it, the IOC monitors all of them."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.bands_hz[0] >= self.bands_hz[1]:
            raise ValueError("bands_hz must rise")
        if self.max_hz is not None and self.max_hz < self.cutoff_hz:
            raise ValueError(f"max_hz is below cutoff_hz ({self.cutoff_hz:g})")
        return self


class CommandsConfig(Table):
    """This table sets the time limits of the commands that operators give through PVs."""

    wait_s: float = Field(20.0, ge=0.5, le=3600)
    """The time in seconds that a command may wait behind others, on top of one `dsp.ramp_s`, before
    the IOC refuses it. The IOC also refuses a command whose write to the store takes this long."""
    stall_s: float = Field(5.0, ge=0.5, le=3600)
    """The time in seconds for which a computation may use no processor time before the IOC stops
    it."""
    compute_s: float = Field(300.0, ge=1, le=86_400)
    """The longest time in seconds that a computation may take, even while it makes progress."""


class ReloadConfig(Table):
    """This table schedules the reload at the start of each shift.

    In [a reload](../how-to/reload-the-gains.md), the IOC reads the matrix file again, and computes
    and loads new gains.
    """

    times: list[Annotated[datetime.time, BeforeValidator(_time_of_day)]] = Field([])
    """The local times of day at which to reload, such as `["07:00", "15:00", "23:00"]`. Without
    any, the IOC reloads only when it is asked to."""
    timezone: Annotated[str, AfterValidator(_time_zone)] | None = None
    """The time zone of `times`, such as `Europe/London`. You must give it with `times`."""
    max_matrix_change: PositiveFloat = 0.1
    """The largest change in the matrix since the last load that a reload accepts, as a fraction of
    the matrix's Frobenius norm."""

    @model_validator(mode="after")
    def _check_zone(self) -> Self:
        if self.times and self.timezone is None:
            raise ValueError('`times` needs a `timezone`, such as "Europe/London"')
        return self


class PermitConfig(Table):
    """This table names the permit, a PV that must be above a threshold for the loop to be closed.

    The IOC opens the loop when the permit is lost. Without this table, the loop needs no permit.
    """

    pv: str = Field(min_length=1, max_length=59)
    """The full name of the permit's PV, which is usually the beam current."""
    threshold: float
    """The value that the PV must exceed, in the PV's own units."""


class Writer(Table):
    """Each entry describes a group of clients that may write."""

    address: Annotated[str, AfterValidator(_network)]
    """The clients' IP address, or their network, such as `192.0.2.0/24`."""
    users: list[str] | None = None
    """The names of the users who may write, as the clients declare them. Without it, any user at
    that address may write."""
    role: Role = "expert"
    """The clients' role, which decides [the PVs that they may write](../how-to/control-access.md).
    It is `display`, `slow_feedback`, `operator` or `expert`."""


class AccessConfig(Table):
    """This table says which clients may write to the PVs. Any client may read them."""

    writers: list[Writer] = Field([Writer(address="127.0.0.0/8"), Writer(address="::1")])
    """The list of the groups of clients that may write. Without it, only clients on loopback may
    write. Your own list replaces that default, so include loopback if you need it."""


class PostMortemConfig(Table):
    """This table sets the length and the number of the post-mortem files.

    The IOC saves [a post-mortem](../explanations/post-mortems.md), which is a record of the stream,
    whenever the loop trips or otherwise stops without an operator's command.
    """

    seconds: float = Field(2.0, ge=0.5, le=60)
    """The length of the stream that each file holds, in seconds."""
    keep: int = Field(20, ge=1)
    """The number of post-mortem files to keep. The IOC deletes older ones."""


class Planes(Table):
    """This table holds the planes that the service controls."""

    x: PlaneConfig | None = None
    """The horizontal plane."""
    y: PlaneConfig | None = None
    """The vertical plane."""


class Config(Table):
    """These keys stand at the top of the file, before any table."""

    prefix: Annotated[str, AfterValidator(_prefix)] = "FOFB:"
    """The text with which every PV's name starts."""
    state_dir: FilePath = Field("state", validate_default=True)
    """The folder in which the IOC keeps its store, its post-mortem files and its measurements."""
    matrix_dir: FilePath | None = None
    """The only folder from which an operator may choose another matrix file, by writing to a
    `MATRIX` PV. Without it, those PVs accept no file."""
    sample_rate_hz: float = Field(10_000.0, ge=10, le=1e6)
    """The loop's sample rate, in Hz."""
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
