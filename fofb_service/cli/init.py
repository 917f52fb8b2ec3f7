"""`fofb init`: a commented starting configuration for a matrix."""

import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from ..analysis.first_tuning import (
    BANDWIDTH_ERROR,
    GAIN_ERROR,
    ROBUST_PEAK_DB,
    FirstTuning,
    first_tuning,
)
from ..config import Plane, PlaneConfig, explain
from ..config.write import PROTECTIONS, toml_value
from ..errors import FofbError
from ..files import replacing
from ..formats.matrices.dispersion import horizontal_doubts, likely_units
from ..formats.matrices.planes import corrector_columns
from ..formats.matrices.plausibility import median_singular_value
from ..formats.units import um_per_hz
from ..machine import RingPlane, load_machine
from ..machine.load import CALIBRATIONS, warn_of_bpm_order
from ..stream.ids import MAX_IDS
from .common import Arguments
from .init_source import Found, find_planes

log = logging.getLogger(__name__)

SAMPLE_RATE_HZ = 10_000
STAND_INS = {"delay_samples": 9, "slow_corrector_hz": 700, "bandwidth_hz": 176}
FAST_STAND_INS = {"fast_corrector_hz": 700, "slow_bandwidth_hz": 10}

HEAD = """\
# Written by `fofb init`. Values marked CHECK are stand-ins, taken from Diamond, for what a matrix
# does not tell. docs/configuration.md has every key. Relative paths start at this file's folder.
prefix = "FOFB:"
state_dir = "state"
sample_rate_hz = {sample_rate_hz}  # CHECK

[dsp]
window = "state/amc540.window"  # the emulator's; at a site, the card's PCI resource or UIO device

[stream]  # the FA archiver, or the emulator
host = "127.0.0.1"
port = 8888
{corrector_ids}

[limits]  # what a design must meet to be loaded
delay_margin = 4  # samples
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
{extras}delay_samples = {delay_samples}  # CHECK: the loop's whole delay, less one sample
slow_corrector_hz = {slow_corrector_hz}  # CHECK: the correctors' bandwidth, vacuum chamber included
bandwidth_hz = {bandwidth_hz}  # about 1 / (2 pi x the delay) is a good start
mu = {mu:g}  # modes with a singular value below its square root are slowed
matrix_error = {matrix_error:g}  # CHECK: how well the matrix is known, as a fraction of its norm
gain_error = {gain_error:g}  # how well the correctors' gains are known
bandwidth_error = {bandwidth_error:g}  # and how much their bandwidths differ
{protections}{two_arrays}"""

SINGLE_ARRAY = """\
# For two arrays, name the fast correctors:
# fast = "2,5,8"
# fast_corrector_hz = 700
# slow_bandwidth_hz = 10
"""
TWO_ARRAYS = (
    "fast_corrector_hz = {fast_corrector_hz}  # CHECK\nslow_bandwidth_hz = {slow_bandwidth_hz}\n"
)


def init(arguments: Arguments) -> None:
    """Write a commented starting configuration for a response matrix."""
    output: Path = arguments.output
    if output.exists():
        raise FofbError(f"{output} exists already: choose another name with -o")
    found = find_planes(arguments)
    machines, tunings = {}, {}
    for plane, each in found.items():
        table = _stand_in_table(each)
        machines[plane] = load_machine(plane, table, SAMPLE_RATE_HZ)
        for warning in machines[plane].select()[1]:
            log.warning("%s: %s", plane, warning)
        tunings[plane] = first_tuning(machines[plane], table)
    if len({machine.matrix_id for machine in machines.values()}) < len(machines):
        log.warning("x and y have the same matrix: give each plane its own, or --plane")
    warn_of_bpm_order(machines)

    bpms, correctors = np.max([machine.shape for machine in machines.values()], axis=0)
    first_id = 1 + 2 ** math.ceil(math.log2(max(256, bpms)))
    ids = f"corrector_first_id = {first_id}  # leave out if the stream carries no corrector values"
    robust = f"robust_peak_db = {ROBUST_PEAK_DB:g}  # the peak of S with the correctors' errors"
    is_robust = all(each.peaks_below(ROBUST_PEAK_DB) for each in tunings.values())
    text = HEAD.format(
        sample_rate_hz=SAMPLE_RATE_HZ,
        corrector_ids=ids if first_id + correctors <= MAX_IDS else f"# {ids}",
        robust_limit=robust if is_robust else f"# {robust}",
    )
    for plane, each in found.items():
        text += _plane(plane, each, machines[plane], tunings[plane], output.parent)
    with replacing(output) as written:
        written.write(text.encode())
    print(f"wrote {output}, for plane {' and '.join(found)}; check the values marked CHECK")
    for key in sorted({CALIBRATIONS.get(each.units.kind, "") for each in found.values()} - {""}):
        print(f"set {key} in it, on the lines marked NEEDED")


def _stand_in_table(found: Found) -> PlaneConfig:
    """μ is in the matrix's own units, so any calibration that gives sane numbers will do."""
    keys: dict[str, Any] = {"response": found.source, **STAND_INS, **FAST_STAND_INS}
    if key := CALIBRATIONS.get(found.units.kind):
        own = found.whole.take(found.rows, corrector_columns(found.whole))
        keys[key] = 1 / found.units.factor / (median_singular_value(own) or 1)
    try:
        return PlaneConfig.model_validate(keys)
    except ValidationError as error:
        raise FofbError(explain(error, PlaneConfig)) from error


def _plane(plane: Plane, found: Found, machine: RingPlane, first: FirstTuning, folder: Path) -> str:
    source, file = found.source, found.source["file"]
    if not file.startswith("model:") and not Path(file).is_absolute():
        source = source | {"file": os.path.relpath(file, folder)}
    extras = _dispersion(found)
    if key := CALIBRATIONS.get(found.units.kind):
        example = 200 if found.units.kind == "angle" else 3276.8
        extras += (
            f"# {key} = {example}  # NEEDED: one number, or one for each; it may be negative\n"
        )
    dead = int(machine.dead_bpms.sum())
    return PLANE.format(
        plane=plane,
        bpms=machine.shape[0],
        correctors=machine.shape[1],
        dead=f"; {dead} dead BPMs are left out" * bool(dead),
        source=toml_value(source),
        extras=extras,
        protections=PROTECTIONS,
        mu=first.mu,
        matrix_error=first.matrix_error,
        gain_error=GAIN_ERROR,
        bandwidth_error=BANDWIDTH_ERROR,
        two_arrays=TWO_ARRAYS.format(**FAST_STAND_INS) if machine.fast.any() else SINGLE_ARRAY,
        **STAND_INS,
    )


def _dispersion(found: Found) -> str:
    """The key's line. A comment where the column's units are unknown, or cannot be right."""
    if found.rf_column is None:
        return ""
    values = found.whole.values[found.rows, found.rf_column]
    units = found.whole.rf_units or likely_units(values)
    line = f"dispersion = {toml_value({'columns': found.rf_column + 1, 'units': units})}"
    in_um_per_hz = np.nan_to_num(values) * (um_per_hz(found.whole.rf_units) or 0)
    if in_um_per_hz.any() and not horizontal_doubts(in_um_per_hz, None):
        return f"{line}\n"
    return f"# {line}  # CHECK that it is the move for a rise of the RF, in these units\n"
