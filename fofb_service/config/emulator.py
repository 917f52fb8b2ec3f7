"""The keys of the emulator's ring. The IOC never reads them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, create_model, model_validator

from .dynamics import DynamicsKeys
from .machine import SlewRate
from .per_array import PerArray, shared_or_per_array
from .source import Source
from .values import MAX_DEVICES, FilePath, Table, parse_numbers

DEFAULT_BUFFER_S = 0.1
"""The length of a stale buffer, unless its fault says otherwise."""
PlantGain = Annotated[
    float | PerArray[float], shared_or_per_array(Annotated[float, Field(ge=-1000, le=1000)])
]


class Line(Table):
    """A line is a steady sinusoidal kick to the beam, which makes a narrow peak in the spectrum."""

    hz: PositiveFloat
    """The line's frequency, in Hz."""
    um: float = Field(ge=0, le=1e5)
    """The motion that the line causes, in µm RMS over time and over the BPMs."""
    corrector: int = Field(ge=1, le=MAX_DEVICES)
    """The number of the corrector at whose place the line kicks the beam."""


def _all_or_numbers(value: object) -> object:
    if value == "all":
        return value
    if not (numbers := parse_numbers(value)):
        raise ValueError('must name a device, or be "all"')
    return numbers


Devices = Annotated[tuple[int, ...] | Literal["all"], BeforeValidator(_all_or_numbers)]


class Fault(Table):
    """Each entry describes a fault that the emulator plays while the loop runs."""

    at_s: float = Field(ge=0, le=1e9)
    """The time at which the fault begins, in seconds after the loop first closes."""
    kind: Literal[
        "frozen",
        "jump",
        "glitch",
        "injection",
        "dead_corrector",
        "drift",
        "inhibit",
        "line",
        "fade",
        "stale",
    ]
    """The kind of fault, from the list below.

    The kinds of fault are these:

    - `frozen`: A BPM repeats its last reading.
    - `jump`: A BPM's reading gains an offset.
    - `glitch`: A BPM's reading gains an offset for 0.5 ms.
    - `drift`: A BPM's reading gains an offset that grows steadily.
    - `fade`: A BPM's last reading decays to zero.
    - `stale`: A BPM plays its last readings again and again.
    - `dead_corrector`: A magnet's current goes to zero.
    - `injection`: The whole beam rings for some milliseconds.
    - `line`: A sinusoid kicks the beam.
    - `inhibit`: The card's enable line is low.
    """
    device: int | None = Field(None, ge=1, le=MAX_DEVICES)
    """The number of the faulty BPM or corrector. For a `line` or an `injection`, it is the
    corrector at whose place the beam is kicked. Only an `injection` and an `inhibit` may have
    neither this key nor `devices`."""
    devices: Devices | None = None
    """The numbers of several faulty BPMs or correctors, in place of `device`. Give a set such as
    `"1-130"`, or `"all"`."""
    um: float | None = Field(None, ge=-1e6, le=1e6)
    """The fault's size in µm, which five kinds need. It is the offset of a `jump` or a `glitch`,
    the growth of a `drift` in each second, the largest excursion of an `injection`, or the RMS of a
    `line`."""
    hz: PositiveFloat | None = None
    """The frequency in Hz of a `line`, which needs this key."""
    for_s: float | None = Field(None, gt=0, le=1e9)
    """The fault's duration, in seconds. Without it, a `glitch` and an `injection` end by
    themselves, and the other kinds never end."""
    decay_s: float = Field(0.01, gt=0, le=1e9)
    """The time constant of a `fade`, in seconds."""
    buffer_s: float = Field(DEFAULT_BUFFER_S, gt=0, le=10)
    """The length in seconds of the stretch of readings that a `stale` BPM repeats."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.devices is not None:
            if self.kind in ("injection", "inhibit", "line"):
                raise ValueError(f"a fault of kind {self.kind} does not take `devices`")
            if self.device is not None:
                raise ValueError("a fault takes `device` or `devices`, but not both")
        elif self.device is None and self.kind not in ("injection", "inhibit"):
            several = "" if self.kind == "line" else " or `devices`"
            raise ValueError(f"a fault of kind {self.kind} needs `device`{several}")
        if self.um is None and self.kind in ("jump", "glitch", "injection", "drift", "line"):
            raise ValueError(f"a fault of kind {self.kind} needs `um`")
        if self.hz is None and self.kind == "line":
            raise ValueError("a fault of kind line needs `hz`")
        return self


class RecordingSource(Table):
    """This table says how to read a recording that was made with the loop open."""

    file: FilePath
    """The path of the file, which may be in any of [the formats of a recording](recordings.md)."""
    variable: str | None = None
    """The variable to read. It is needed only if the file holds several."""
    rate_hz: PositiveFloat | None = None
    """The recording's sample rate, in Hz. Without it, the rate is the one that the file states, or
    else `sample_rate_hz`."""

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str | Path) else value


def _optional_dynamics() -> Any:
    """Return a table that has every key of a plane's dynamics, with its limits, but none
    required."""
    keys: dict[str, Any] = {
        name: (
            Annotated[field.annotation, Field(), *field.metadata] | None,
            Field(None, description=f"The emulated ring's own value of the plane's `{name}`."),
        )
        for name, field in DynamicsKeys.model_fields.items()
    }
    return create_model("TrueDynamics", __base__=Table, **keys)


class EmulatedPlane(_optional_dynamics()):  # type: ignore[misc]
    """This table says how one plane of the emulated ring differs from the model in `[planes]`.

    It also gives the plane's own disturbances and faults. Where a key of the ring is absent, the
    emulated ring has the model's value.
    """

    slew_amps_per_s: SlewRate | None = None
    """The emulated ring's own value of the plane's `slew_amps_per_s`."""
    response: Source | None = None
    """The emulated ring's own response matrix, which must have the size of the plane's. If it
    states no units, it has the plane's."""
    fast_response: Source | None = None
    """The emulated ring's own matrix for the fast array, if the plane has a `fast_response`."""
    recording: RecordingSource | None = None
    """[A recording of the open loop](../how-to/simulate-a-design.md#your-own-disturbance), as a
    path or a table. The emulator plays it in this plane, in place of `vibration`."""
    lines: list[Line] = Field([])
    """A list of steady sinusoidal disturbances, each as `{ hz, um, corrector }`. By default there
    are none."""
    faults: list[Fault] = Field([])
    """A list of faults to play, each as a table such as `{ at_s, kind, device, um }`. By default
    there are none."""


REALISM = {
    "gain_error": 0.02,
    "bandwidth_error": 0.2,
    "thick_share": 0.05,
    "supply_hz": 1500.0,
    "skin_hz": 5000.0,
    "bpm_filter_hz": 2000.0,
    "bpm_latency_samples": 1.0,
    "bpm_noise_spread": 0.5,
    "synchrotron_hz": 2200.0,
    "mains_um": 0.2,
    "mains_wander_hz": 0.15,
    "gap_move_um": 30.0,
    "septum_um": 2.0,
}
"""The values that `realism` sets. Most are guesses: we know of no corrector measured above 40
Hz."""


class EmulatorConfig(Table):
    """This table describes the emulated ring, which stands in for the real one.

    The IOC never reads these keys. Where a key gives the size or the frequency of an effect, 0
    turns that effect off.
    """

    seed: int | None = Field(None, ge=0)
    """The seed of the random numbers, for both the ring's errors and its disturbance. The same seed
    repeats a run. Without it, the runs of `fofb emulate` and `fofb simulate` differ each time."""
    vibration: float = Field(1.0, ge=0, le=1e5)
    """The scale of the moving disturbance. At 1, the beam moves by about 1 µm RMS."""
    bpm_noise_um: float = Field(0.1, ge=0, le=1e5)
    """The noise of each BPM, in µm RMS. A `recording` has its own noise, so the emulator adds this
    noise to a recording only if you give the key."""
    offset_um: float = Field(0.0, ge=0, le=1e5)
    """The size of a static distortion of the orbit, in µm where it is largest. Random kicks make
    the distortion."""
    drift_um_per_s: float = Field(0.0, ge=-1e5, le=1e5)
    """The rate at which the static distortion grows, in µm/s where it is largest."""
    rf_error_hz: float = Field(0.0, ge=-1e6, le=1e6)
    """The amount in Hz by which the RF frequency is above the one that centres the beam. It needs a
    plane's `dispersion`."""
    plant_gain: PlantGain = 1.0
    """The factor by which the emulated ring's response exceeds the matrix. Give one number, or one
    for each array."""
    matrix_error: float = Field(0.0, ge=0, le=10)
    """The size of independent random errors in the elements of the emulated ring's matrix, as a
    fraction of the matrix's Frobenius norm."""
    gain_error: float = Field(0.0, ge=0, le=1)
    """The RMS error in the gain of each BPM and each corrector, as a fraction."""
    apply_setpoints: bool = False
    """If true, the emulated magnets carry the currents in `COR:SETPOINT` as well as the loop's
    own."""
    realism: bool = False
    """If true, the emulator turns on `gain_error` and all the effects below, at [typical
    sizes](../explanations/emulator.md#realism). A key that you give overrides its typical size."""
    bandwidth_error: float = Field(0.0, ge=0, le=1)
    """The spread of the correctors' bandwidths, as the RMS of their logarithm."""
    thick_share: float = Field(0.0, ge=0, le=1)
    """The fraction of the correctors that are on a thick vacuum chamber, which gives them a further
    lag."""
    thick_chamber_hz: float = Field(120.0, ge=1, le=1e6)
    """The corner in Hz of the further lag of a corrector on a thick chamber."""
    supply_hz: float = Field(0.0, ge=0, le=1e6)
    """The natural frequency in Hz of the power supplies' second-order response."""
    supply_damping: float = Field(0.5, ge=0.05, le=0.99)
    """The damping ratio of the power supplies' second-order response."""
    skin_hz: float = Field(0.0, ge=0, le=1e6)
    """The corner in Hz of the skin effect, which the emulator models as 1 / (1 + √(jf /
    `skin_hz`))."""
    bpm_filter_hz: float = Field(0.0, ge=0, le=1e6)
    """The bandwidth of the BPMs in Hz, taken as a first-order lag."""
    bpm_latency_samples: float = Field(0.0, ge=0, le=10)
    """The largest latency of a BPM, in samples. Each BPM is late by a random share of this
    latency."""
    bpm_noise_spread: float = Field(0.0, ge=0, le=2)
    """The spread of the BPMs' noise levels, as the RMS of their logarithm."""
    synchrotron_hz: float = Field(0.0, ge=0, le=1e6)
    """The frequency in Hz of the beam's energy oscillation. It acts only in a plane that has a
    `dispersion`."""
    synchrotron_decay_s: float = Field(4.5e-3, ge=1e-4, le=1)
    """The time constant in seconds with which the energy oscillation decays."""
    mains_um: float = Field(0.0, ge=0, le=1e5)
    """The motion that the mains cause at 50 Hz, in µm RMS."""
    mains_wander_hz: float = Field(0.0, ge=0, le=5)
    """The amount in Hz by which the mains frequency wanders to either side of 50 Hz. All other
    lines wander with it, in proportion to their frequencies."""
    gap_move_um: float = Field(0.0, ge=0, le=1e5)
    """The largest distortion of the orbit, in µm, from an insertion device whose gap moves to and
    fro."""
    septum_um: float = Field(0.0, ge=0, le=1e5)
    """The largest excursion of the orbit, in µm, from the pulses of an injection septum."""
    x: EmulatedPlane = EmulatedPlane()
    y: EmulatedPlane = EmulatedPlane()

    @model_validator(mode="before")
    @classmethod
    def _with_realism(cls, keys: object) -> object:
        return REALISM | keys if isinstance(keys, dict) and keys.get("realism") is True else keys

    def of(self, plane: Literal["x", "y"]) -> EmulatedPlane:
        return self.x if plane == "x" else self.y
