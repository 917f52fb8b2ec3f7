"""`fofb init`: a commented starting configuration for a matrix."""

import logging
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, TypeAdapter, ValidationError

from ..analysis.first_tuning import (
    BANDWIDTH_ERROR,
    GAIN_ERROR,
    ROBUST_PEAK_DB,
    FirstTuning,
    first_tuning,
    three_digits,
)
from ..config import Config, Plane, PlaneConfig, explain
from ..config.limits import Limits
from ..config.machine import MAX_DECIMATION
from ..config.write import PROTECTIONS, toml_value
from ..design import design
from ..dsp.estimate import MOST_CORES, estimate
from ..errors import FofbError
from ..files import replacing
from ..formats.matrices.dispersion import dispersion_warnings, likely_units
from ..formats.matrices.planes import corrector_columns
from ..formats.matrices.plausibility import median_singular_value
from ..formats.units import um_per_hz
from ..machine import ARRAY_NAMES, FAST, SLOW, RingPlane, load_machine
from ..machine.load import CALIBRATIONS, warn_of_bpm_order
from ..stream.ids import MAX_IDS
from .common import Arguments
from .init_source import Found, find_planes

log = logging.getLogger(__name__)

DIAMOND_RATE_HZ, DIAMOND_DELAY_SAMPLES = 10_000, 9
DIAMOND_DELAY_MARGIN = 4  # samples
DIAMOND_HZ = {
    "slow_corrector_hz": 700,
    "fast_corrector_hz": 700,
    "bandwidth_hz": 176,
    "slow_bandwidth_hz": 10,
}
DIAMOND_TRIP_SAMPLES = 5
MULTIPLY_ADDS_PER_S = 1e9
"""The most multiply-adds that one core of the DSP is taken to do in a second. One in each cycle is
more than a core does beside its guards and filters."""
BLOCK_RATE_HZ = 3000
"""The slow work is done about this often, which is far above the slow array's bandwidth."""
SLOW_LAG_RADIANS = 0.2
"""The most that the slow array's further delay may turn its phase, at its bandwidth."""
EXAMPLE_CALIBRATIONS = {"kick_urad_per_amp": 200, "corrector_units_per_amp": 3276.8}

HEAD = """\
# Written by `fofb init`. Values marked CHECK are stand-ins for what a matrix does not tell. They
# are Diamond's, scaled to the rate and the delay. docs/reference/configuration.md has every key.
# Relative paths start at this file's folder.
prefix = "FOFB:"
state_dir = "state"
sample_rate_hz = {sample_rate_hz:.12g}{check_rate}

[dsp]
window = "state/amc540.window"  # the emulator's; at a site, the card's PCI resource or UIO device
cores = {cores}  # for each plane; `fofb analyse` says whether the design fits them

[stream]  # the FA archiver, or the emulator
host = "127.0.0.1"
port = 8888
{corrector_ids}

[limits]  # what a design must meet to be loaded
delay_margin = {delay_margin:g}  # samples
{robust_limit}

# [reload]  # at the start of each shift
# times = ["07:00", "15:00", "23:00"]
# timezone = "Europe/London"

# [access]  # without it, only this host may write
# writers = [{{ address = "127.0.0.1" }}, {{ address = "192.0.2.0/24", users = ["operator"] }}]
"""

PLANE = """
[planes.{plane}]  # {bpms} BPMs, {correctors} correctors{dead}
response = {source}
{extras}delay_samples = {delay}  # {check_delay}the loop's whole delay, less one sample
slow_corrector_hz = {slow_corrector_hz:g}  # CHECK: the correctors' bandwidth, chamber included
bandwidth_hz = {bandwidth_hz:g}  # about 1 / (2 pi x the delay) is a good start
mu = {mu:g}  # modes with a singular value below its square root are slowed
matrix_error = {matrix_error:g}  # CHECK: how well the matrix is known, as a fraction of its norm
gain_error = {gain_error:g}  # how well the correctors' gains are known
bandwidth_error = {bandwidth_error:g}  # and how much their bandwidths differ
{protections}trip_samples = {trip_samples}  # how long a BPM may be past trip_um: 0.5 ms
{two_arrays}"""

SYNCHROTRON = """\
# synchrotron_hz = 2200  # CHECK: give your ring's, or the loop may drive the energy oscillation
"""
SINGLE_ARRAY = """\
# For two arrays, name the fast correctors:
# fast = "2,5,8"
# fast_corrector_hz = {fast_corrector_hz:g}
# slow_bandwidth_hz = {slow_bandwidth_hz:g}
"""
TWO_ARRAYS = """\
fast_corrector_hz = {fast_corrector_hz:g}  # CHECK
slow_bandwidth_hz = {slow_bandwidth_hz:g}
slow_decimation = {slow_decimation}  # the slow array is worked out once in this many samples
input_compensator = "{input_compensator}"
output_limit_amps = {{ slow = 4.99, fast = 4.99 }}  # CHECK: the clip on the loop's outputs
corrector_limit_amps = {{ slow = 5, fast = 5 }}  # CHECK: the currents at which the loop trips
# slew_amps_per_s = {{ slow = 50, fast = 5000 }}  # the supplies' fastest change
"""


@dataclass(frozen=True)
class Timing:
    """The loop's rate and delays, as `--rate` and `--delay` give them, and what follows from them.

    A loop's shape depends on its frequencies only through their products with its whole delay,
    (delay_samples + 1) / rate_hz. So Diamond's values carry over when those products are kept.
    """

    given_rate_hz: float | None
    given_delays: tuple[float, ...] | None
    """The delays that the user gave, in samples: one for all the correctors, or one for each
    array."""

    def __post_init__(self) -> None:
        _check_option("--rate", self.rate_hz, Config, "sample_rate_hz")
        for delay in self.delays:
            _check_option("--delay", delay, PlaneConfig, "delay_samples")

    @property
    def rate_hz(self) -> float:
        return DIAMOND_RATE_HZ if self.given_rate_hz is None else self.given_rate_hz

    @property
    def delays(self) -> tuple[float, float]:
        """The slow array's delay and the fast one's, in samples."""
        given = self.given_delays or (DIAMOND_DELAY_SAMPLES,)
        return given[0], given[-1]

    @property
    def delay_margin(self) -> float:
        """The added delay that a design must survive, in samples."""
        return three_digits(DIAMOND_DELAY_MARGIN * self._delay_ratio(FAST))

    def decimation(self, machine: RingPlane) -> int:
        """A `slow_decimation`. It is above 1 only for two arrays that are too much for a core."""
        selection, _ = machine.select()
        multiply_adds = 2 * len(selection.bpms) * len(selection.correctors)
        if not len(selection.fast) or multiply_adds * self.rate_hz <= MULTIPLY_ADDS_PER_S:
            return 1
        return int(np.clip(2 ** round(math.log2(self.rate_hz / BLOCK_RATE_HZ)), 1, MAX_DECIMATION))

    def keys(self, decimation: int = 1) -> dict[str, Any]:
        """The values of a plane's table that depend on the rate or the delays."""
        rate_ratio, (slow, fast) = self.rate_hz / DIAMOND_RATE_HZ, self.delays
        values: dict[str, Any] = {}
        for key, hz in DIAMOND_HZ.items():
            array = SLOW if key == "slow_corrector_hz" else FAST
            values[key] = three_digits(hz * (rate_ratio / self._delay_ratio(array)))
        if later := slow - fast + 2 * decimation * (decimation > 1):
            most_hz = three_digits(SLOW_LAG_RADIANS * self.rate_hz / (2 * math.pi * later))
            values["slow_bandwidth_hz"] = min(values["slow_bandwidth_hz"], most_hz)
        return values | {
            "delay_samples": slow if slow == fast else {"slow": slow, "fast": fast},
            "slow_decimation": decimation,
            "trip_samples": max(round(DIAMOND_TRIP_SAMPLES * rate_ratio), 1),
        }

    def _delay_ratio(self, array: int) -> float:
        return (self.delays[array] + 1) / (DIAMOND_DELAY_SAMPLES + 1)


def _parse_delays(text: str | None) -> tuple[float, ...] | None:
    """The one or two numbers of `--delay`."""
    if text is None:
        return None
    wrong = FofbError(f"--delay takes a number of samples, or SLOW,FAST as in 100,3, not {text!r}")
    try:
        delays = tuple(map(float, text.split(",")))
    except ValueError:
        raise wrong from None
    if len(delays) > len(ARRAY_NAMES):
        raise wrong
    if delays[0] < delays[-1]:
        raise FofbError(
            f"--delay takes the slow array's delay first, and that is the longer: {text}"
        )
    return tuple(int(each) if each.is_integer() else each for each in delays)


def _check_option(flag: str, value: float, table: type[BaseModel], key: str) -> None:
    """Raise unless the option's value is one that its key may have."""
    field = table.model_fields[key]
    kind: Any = Annotated[field.annotation, field]
    try:
        TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        rule = error.errors()[0]["msg"].removeprefix("Input ")
        raise FofbError(f"{flag} {rule}, not {value:g}") from error


def init(arguments: Arguments) -> None:
    """Write a first configuration for a response matrix.

    The configuration has comments, has the protections turned on, and has a first tuning. Give
    `--fast` if the ring has a second, fast array of correctors.

    If the matrix file leaves something open, the command stops and names the option that answers
    it: `--plane`, `--units`, `--variable` (or `--x-variable` and `--y-variable`), `--transpose`, or
    `--rows` and `--columns`.
    """
    output: Path = arguments.output
    if output.exists():
        raise FofbError(f"{output} exists already: choose another name with -o")
    timing, found = Timing(arguments.rate, _parse_delays(arguments.delay)), find_planes(arguments)
    limits, machines, tunings = Limits(delay_margin=timing.delay_margin), {}, {}
    for plane, each in found.items():
        machine = load_machine(plane, _stand_in_table(each, timing.keys()), timing.rate_hz)
        if len(set(timing.delays)) > 1 and not machine.fast.any():
            raise FofbError(
                f"--delay gives two delays, but plane {plane} has one array: give --fast"
            )
        machines[plane] = replace(machine, decimation=timing.decimation(machine))
        table = _stand_in_table(each, timing.keys(machines[plane].decimation))
        for warning in machines[plane].select()[1]:
            log.warning("%s: %s", plane, warning)
        tunings[plane] = first_tuning(machines[plane], table, limits)
        if failed := tunings[plane].failures:
            log.warning(
                "%s: no tuning was found that passes `analyse`: %s", plane, "; ".join(failed)
            )
    if len({machine.matrix_id for machine in machines.values()}) < len(machines):
        log.warning("x and y have the same matrix: give each plane its own, or --plane")
    warn_of_bpm_order(machines)

    bpms, correctors = np.max([machine.shape for machine in machines.values()], axis=0)
    first_id = 1 + 2 ** math.ceil(math.log2(max(256, bpms)))
    ids = f"corrector_first_id = {first_id}  # leave out if the stream carries no corrector values"
    robust = f"robust_peak_db = {ROBUST_PEAK_DB:g}  # the peak of S with the correctors' errors"
    is_robust = all(each.peaks_below(ROBUST_PEAK_DB) for each in tunings.values())
    text = HEAD.format(
        sample_rate_hz=timing.rate_hz,
        check_rate="  # CHECK" if timing.given_rate_hz is None else "",
        cores=_fewest_cores(machines, tunings),
        delay_margin=timing.delay_margin,
        corrector_ids=ids if first_id + correctors <= MAX_IDS else f"# {ids}",
        robust_limit=robust if is_robust else f"# {robust}",
    )
    for plane, each in found.items():
        text += _plane(plane, each, machines[plane], tunings[plane], timing, output.parent)
    with replacing(output) as written:
        written.write(text.encode())
    print(f"wrote {output}, for plane {' and '.join(found)}; check the values marked CHECK")
    for key in sorted({key for each in found.values() for key in _calibrations(each)}):
        if arguments.fast:
            log.warning(
                "%s in %s is a stand-in: set it before the loop closes on beam", key, output
            )
        else:
            print(f"set {key} in it, on the lines marked NEEDED")


def _fewest_cores(machines: dict[Plane, RingPlane], tunings: dict[Plane, FirstTuning]) -> int:
    """Return the fewest cores that every plane fits with its own decimation, or 1 if none do."""
    designs = []
    for plane, first in tunings.items():
        machine = replace(machines[plane], matrix_error=first.matrix_error)
        designs.append((design(machine, first.tuning).gains, machine))
    for cores in range(1, MOST_CORES + 1):
        if all(estimate(gains, m.shape, m.sample_rate_hz, cores).fits for gains, m in designs):
            return cores
    return 1


def _calibrations(found: Found) -> dict[str, float]:
    """Return a stand-in for each key that turns this plane's matrices into amps.

    μ is in the matrix's own units, so any calibration that gives sane numbers will do. This one
    makes the median singular value about 1 mm/A.
    """
    stand_ins: dict[str, float] = {}
    for each in filter(None, (found, found.fast_matrix)):
        if key := CALIBRATIONS.get(each.units.kind):
            own = each.whole.take(each.rows, corrector_columns(each.whole))
            per_amp = 1 / each.units.factor / (median_singular_value(own) or 1)
            stand_ins.setdefault(key, three_digits(per_amp))
    return stand_ins


def _stand_in_table(found: Found, timing_keys: dict[str, Any]) -> PlaneConfig:
    """Return the plane's table as it will be written, but for what `first_tuning` chooses."""
    keys: dict[str, Any] = {"response": found.source, **timing_keys, **_calibrations(found)}
    if found.fast_matrix:
        keys["fast_response"] = found.fast_matrix.source
    if found.fast_numbers:
        keys["fast"] = found.fast_numbers
    if found.has_fast:
        keys["input_compensator"] = "weighted"
    try:
        return PlaneConfig.model_validate(keys)
    except ValidationError as error:
        raise FofbError(explain(error, PlaneConfig)) from error


def _source(found: Found, folder: Path) -> str:
    """Return where the matrix is, as TOML, with a relative path starting at `folder`."""
    source, file = found.source, found.source["file"]
    if not file.startswith("model:") and not Path(file).is_absolute():
        source = source | {"file": os.path.relpath(file, folder)}
    return toml_value(source)


def _plane(
    plane: Plane, found: Found, machine: RingPlane, first: FirstTuning, timing: Timing, folder: Path
) -> str:
    extras = ""
    if found.fast_matrix:
        extras += f"fast_response = {_source(found.fast_matrix, folder)}\n"
    if found.fast_numbers:
        extras += f"fast = {toml_value(found.fast_numbers)}\n"
    if dispersion := _dispersion(found):
        extras += dispersion + SYNCHROTRON
    forms = "one number, or one for each; it may be negative"
    for key, stand_in in _calibrations(found).items():
        if found.has_fast:
            both = f"{{ slow = {stand_in:g}, fast = {stand_in:g} }}"
            extras += f"{key} = {both}  # CHECK: or a list with one for each corrector\n"
        else:
            extras += f"# {key} = {EXAMPLE_CALIBRATIONS[key]}  # NEEDED: {forms}\n"
    values = timing.keys(machine.decimation) | dict(first.tuning.tuning)
    dead = int(machine.dead_bpms.sum())
    return PLANE.format(
        plane=plane,
        bpms=machine.shape[0],
        correctors=machine.shape[1],
        dead=f"; {dead} dead BPMs are left out" * bool(dead),
        source=_source(found, folder),
        extras=extras,
        protections=PROTECTIONS,
        check_delay="CHECK: " if timing.given_delays is None else "",
        delay=toml_value(values["delay_samples"]),
        matrix_error=first.matrix_error,
        gain_error=GAIN_ERROR,
        bandwidth_error=BANDWIDTH_ERROR,
        two_arrays=(TWO_ARRAYS if machine.fast.any() else SINGLE_ARRAY).format(**values),
        **values,
    )


def _dispersion(found: Found) -> str:
    """The key's line. A comment where the column's units are unknown, or cannot be right."""
    if found.rf_column is None:
        return ""
    values = found.whole.values[found.rows, found.rf_column]
    units = found.whole.rf_units or likely_units(values)
    line = f"dispersion = {toml_value({'columns': found.rf_column + 1, 'units': units})}"
    in_um_per_hz = np.nan_to_num(values) * (um_per_hz(found.whole.rf_units) or 0)
    if in_um_per_hz.any() and not dispersion_warnings(in_um_per_hz, None):
        return f"{line}\n"
    return f"# {line}  # CHECK that it is the move for a rise of the RF, in these units\n"
