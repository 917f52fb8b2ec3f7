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
    """A steady sinusoid that enters as a kick."""

    hz: PositiveFloat
    """The sinusoid's frequency."""
    um: float = Field(ge=0, le=1e5)
    """The RMS of the motion that the sinusoid causes, over time and BPMs."""
    corrector: int = Field(ge=1, le=MAX_DEVICES)
    """The corrector at whose place it kicks the beam."""


def _all_or_numbers(value: object) -> object:
    if value == "all":
        return value
    if not (numbers := parse_numbers(value)):
        raise ValueError('must name a device, or be "all"')
    return numbers


Devices = Annotated[tuple[int, ...] | Literal["all"], BeforeValidator(_all_or_numbers)]


class Fault(Table):
    """A fault that the emulator causes while the loop runs."""

    at_s: float = Field(ge=0, le=1e9)
    """The time at which the fault begins, counted from the loop's first closing."""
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
    """The kind of fault. `frozen`: a BPM repeats its last reading. `jump`: it gains an offset.
    `glitch`: the same, for 0.5 ms. `injection`: the whole beam rings for some milliseconds.
    `dead_corrector`: a magnet's current goes to zero. `drift`: a BPM's offset grows. `inhibit`: the
    enable line is low. `line`: a sinusoid kicks the beam. `fade`: a BPM's last reading decays to
    zero. `stale`: its last readings are played again and again."""
    device: int | None = Field(None, ge=1, le=MAX_DEVICES)
    """The BPM, or the dead corrector. A line or an injection kicks at this corrector."""
    devices: Devices | None = None
    """A list of BPMs or dead correctors, in place of `device`: numbers such as `"1-130"`, or
    `"all"`."""
    um: float | None = Field(None, ge=-1e6, le=1e6)
    """The offset of a jump or a glitch, what a drift adds each second, the largest excursion of an
    injection, or a line's RMS."""
    hz: PositiveFloat | None = None
    """The frequency of a line."""
    for_s: float | None = Field(None, gt=0, le=1e9)
    """The fault's duration. By default only a glitch and an injection end."""
    decay_s: float = Field(0.01, gt=0, le=1e9)
    """The time constant of a fade."""
    buffer_s: float = Field(DEFAULT_BUFFER_S, gt=0, le=10)
    """The length of the stretch of readings that a stale BPM plays again."""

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
    """The source of a recording of the open loop."""

    file: FilePath
    """The file, in any form that `fofb tune` reads."""
    variable: str | None = None
    """The array to take, where the file holds several."""
    rate_hz: PositiveFloat | None = None
    """The recording's sample rate. By default it is the one that the file states, or else
    `sample_rate_hz`."""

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
            Field(None, description=f"The true `{name}`."),
        )
        for name, field in DynamicsKeys.model_fields.items()
    }
    return create_model("TrueDynamics", __base__=Table, **keys)


class EmulatedPlane(_optional_dynamics()):  # type: ignore[misc]
    """The ways in which one plane of the true ring differs from its table under `planes`."""

    slew_amps_per_s: SlewRate | None = None
    """The true `slew_amps_per_s`."""
    response: Source | None = None
    """The true matrix, of the same size. Where it states no units, they are the plane's."""
    fast_response: Source | None = None
    """The true matrix of the fast array, where the plane has a `fast_response`."""
    recording: RecordingSource | None = None
    """[A recording of the open loop](../how-to/simulate-a-design.md#your-own-disturbance), as a
    path or a table. It takes the place of `vibration`."""
    lines: list[Line] = Field([])
    """A list of steady sinusoids, each as `{ hz, um, corrector }`."""
    faults: list[Fault] = Field([])
    """A list of faults, each as `{ at_s, kind, device, um }`."""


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
    """The stand-in ring."""

    seed: int | None = Field(None, ge=0)
    """Makes a run repeatable: the ring's errors as well as its disturbance."""
    vibration: float = Field(1.0, ge=0, le=1e5)
    """The scale of the moving disturbance, which is about 1 µm RMS at 1; 0 for none."""
    bpm_noise_um: float = Field(0.1, ge=0, le=1e5)
    """The RMS of the BPMs' own noise. A `recording` has its own, and gets this too only if the key
    is given."""
    offset_um: float = Field(0.0, ge=0, le=1e5)
    """The largest value of a static orbit distortion, made by random kicks."""
    drift_um_per_s: float = Field(0.0, ge=-1e5, le=1e5)
    """The rate at which the static distortion grows, where it is largest."""
    rf_error_hz: float = Field(0.0, ge=-1e6, le=1e6)
    """The amount by which the RF is above the frequency that centres the beam. It needs the
    dispersion."""
    plant_gain: PlantGain = 1.0
    """The ring's true response, as a multiple of the matrix: one number, or one for each array."""
    matrix_error: float = Field(0.0, ge=0, le=10)
    """The size of independent errors in every element of the true matrix, as a fraction of its
    Frobenius norm."""
    gain_error: float = Field(0.0, ge=0, le=1)
    """The RMS error in each BPM's and each corrector's gain, as a fraction."""
    apply_setpoints: bool = False
    """If true, the magnets also carry `COR:SETPOINT`."""
    realism: bool = False
    """If true, the emulator turns on `gain_error` and all the effects below, at [usual
    sizes](../explanations/emulator.md#realism). A key that is given wins, and 0 turns its effect
    off."""
    bandwidth_error: float = Field(0.0, ge=0, le=1)
    """The RMS spread of the logarithm of the correctors' bandwidths."""
    thick_share: float = Field(0.0, ge=0, le=1)
    """The share of the correctors that are on a thick chamber."""
    thick_chamber_hz: float = Field(120.0, ge=1, le=1e6)
    """The bandwidth of the further lag of a corrector on a thick chamber."""
    supply_hz: float = Field(0.0, ge=0, le=1e6)
    """The natural frequency of the supplies' second-order response."""
    supply_damping: float = Field(0.5, ge=0.05, le=0.99)
    """The damping ratio of the supplies' response."""
    skin_hz: float = Field(0.0, ge=0, le=1e6)
    """The corner frequency of the skin effect, which is modelled as 1 / (1 + √(jf / `skin_hz`))."""
    bpm_filter_hz: float = Field(0.0, ge=0, le=1e6)
    """The BPMs' first-order bandwidth."""
    bpm_latency_samples: float = Field(0.0, ge=0, le=10)
    """The largest latency of a BPM. Each BPM is late by a random share of it."""
    bpm_noise_spread: float = Field(0.0, ge=0, le=2)
    """The RMS spread of the logarithm of the BPMs' noise."""
    synchrotron_hz: float = Field(0.0, ge=0, le=1e6)
    """The energy oscillation's frequency, in a plane that has a dispersion."""
    synchrotron_decay_s: float = Field(4.5e-3, ge=1e-4, le=1)
    """The time constant with which the energy oscillation decays."""
    mains_um: float = Field(0.0, ge=0, le=1e5)
    """The RMS of a line at 50 Hz."""
    mains_wander_hz: float = Field(0.0, ge=0, le=5)
    """The amount by which the mains wander either side of 50 Hz. All lines follow, in
    proportion."""
    gap_move_um: float = Field(0.0, ge=0, le=1e5)
    """The largest value of an insertion device's kick, which comes and goes."""
    septum_um: float = Field(0.0, ge=0, le=1e5)
    """The largest value of a septum's pulses."""
    x: EmulatedPlane = EmulatedPlane()
    y: EmulatedPlane = EmulatedPlane()

    @model_validator(mode="before")
    @classmethod
    def _with_realism(cls, keys: object) -> object:
        return REALISM | keys if isinstance(keys, dict) and keys.get("realism") is True else keys

    def of(self, plane: Literal["x", "y"]) -> EmulatedPlane:
        return self.x if plane == "x" else self.y
