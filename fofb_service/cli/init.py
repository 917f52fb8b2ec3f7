"""`fofb init`: a commented starting configuration for a matrix."""

import json
import math
import os
from pathlib import Path

import numpy as np

from ..config import PLANES, Plane
from ..errors import FofbError
from ..files import replacing
from ..formats import Matrix
from ..formats.units import parse_units
from ..machine.builtin import BuiltInMatrix
from ..stream.ids import MAX_IDS
from .common import Arguments
from .data import matrices_named

HEAD = """\
# Written by `fofb init`. Values marked CHECK are stand-ins, taken from Diamond, for what a matrix
# does not tell. docs/configuration.md has every key. Relative paths start at this file's folder.
prefix = "FOFB:"
state_dir = "state"
sample_rate_hz = 10000  # CHECK

[dsp]
window = "state/amc540.window"  # the emulator's; at a site, the card's PCI resource or UIO device

[stream]  # the FA archiver, or the emulator
host = "127.0.0.1"
port = 8888
{corrector_ids}

# [reload]  # at the start of each shift
# times = ["07:00", "15:00", "23:00"]
# timezone = "Europe/London"

# [access]  # without it, only this host may write
# writers = [{{ address = "127.0.0.1" }}, {{ address = "192.0.2.0/24", users = ["operator"] }}]
"""

PLANE = """
[planes.{plane}]  # {bpms} BPMs, {correctors} correctors{dead}
response = {{ {source} }}
{calibration}delay_samples = 9  # CHECK: the loop's whole delay, less one sample
slow_corrector_hz = 700  # CHECK: the correctors' bandwidth, vacuum chamber included
bandwidth_hz = 176  # about 1 / (2 pi x the delay) is a good start
mu = {mu:g}  # modes with a singular value below its square root are slowed
{two_arrays}"""

SINGLE_ARRAY = """\
# For two arrays, name the fast correctors:
# fast = "2,5,8"
# fast_corrector_hz = 700
# slow_bandwidth_hz = 10
"""
TWO_ARRAYS = "fast_corrector_hz = 700  # CHECK\nslow_bandwidth_hz = 10\n"


def init(arguments: Arguments) -> None:
    """Write a commented starting configuration for a response matrix."""
    output: Path = arguments.output
    if output.exists():
        raise FofbError(f"{output} exists already: choose another name with -o")
    chosen = _choose(arguments)
    first_id = 1 + 2 ** math.ceil(
        math.log2(max(256, *(len(m.values) for *_, m in chosen.values())))
    )
    fits = first_id + max(m.values.shape[1] for *_, m in chosen.values()) <= MAX_IDS
    comment = "  # leave out if the stream carries no corrector values"
    text = HEAD.format(
        corrector_ids="# " * (not fits) + f"corrector_first_id = {first_id}{comment}"
    )
    for plane, (file, variable, matrix) in chosen.items():
        text += _plane(plane, file, variable, matrix, arguments.units, output)
    with replacing(output) as written:
        written.write(text.encode())
    print(f"wrote {output}, for plane {' and '.join(chosen)}; check the values marked CHECK")


def _choose(arguments: Arguments) -> dict[Plane, tuple[str, str | None, Matrix]]:
    files = [arguments.matrix, *filter(None, [arguments.y_matrix])]
    chosen: dict[Plane, tuple[str, str | None, Matrix]] = {}
    for plane, file in zip(PLANES, files * 2, strict=False):
        matrices = matrices_named(file)
        if arguments.plane not in (None, plane):
            continue
        if plane in matrices and not arguments.variable:
            chosen[plane] = file, None, matrices[plane]
            continue
        name = arguments.variable or (next(iter(matrices)) if len(matrices) == 1 else None)
        if name not in matrices:
            raise FofbError(f"{file} holds {', '.join(matrices)}: choose one with --variable")
        if len(files) == 1 and arguments.plane is None:
            raise FofbError(
                f"{file} does not say which plane it is: give --plane, or x's file and then y's"
            )
        chosen[plane] = file, arguments.variable, matrices[name]
    return chosen


def _plane(
    plane: Plane, file: str, variable: str | None, matrix: Matrix, units: str | None, output: Path
) -> str:
    if not (stated := units or matrix.units):
        raise FofbError(f"{file} states no units: give them, as in --units mm/A or --units m/rad")
    try:
        known = parse_units(stated)
    except FofbError as error:
        raise FofbError(f"{file}: {error}; give them with --units") from error
    if not file.startswith("model:") and not Path(file).is_absolute():
        file = os.path.relpath(file, output.parent)
    keys = {"file": file, "variable": variable, "units": known.name if units else None}
    # Diamond runs well with the root of mu near a two-hundredth of the matrix's norm.
    norm = np.linalg.norm(np.nan_to_num(matrix.values, posinf=0, neginf=0), 2)
    dead = int(matrix.dead_bpms.sum())
    has_fast = isinstance(matrix, BuiltInMatrix) and matrix.fast.any()
    return PLANE.format(
        plane=plane,
        bpms=matrix.values.shape[0],
        correctors=matrix.values.shape[1],
        dead=f"; {dead} dead BPMs are left out" * bool(dead),
        source=", ".join(
            f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in keys.items() if v
        ),
        calibration="# kick_urad_per_amp = 200  # NEEDED: one number, or a list with one for each\n"
        * known.angle,
        mu=float(f"{(norm / 200) ** 2:.1g}"),
        two_arrays=TWO_ARRAYS if has_fast else SINGLE_ARRAY,
    )
