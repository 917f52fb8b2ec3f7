"""The commands that look at users' files: matrices, and records of samples."""

from pathlib import Path

import numpy as np

from ..config import format_numbers
from ..errors import FofbError
from ..files import replacing
from ..formats import Matrix, open_recording
from ..formats.matrix import describe_bad
from ..formats.units import parse_units
from ..machine import matrices_in
from ..monitor import recording_spectra
from .common import Arguments, check_output, show


def matrices_named(file: str) -> dict[str, Matrix]:
    return matrices_in(file if file.startswith("model:") else Path(file))


def usual_units(matrix: Matrix) -> str | None:
    """In their usual spelling if they are understood, and as the file has them if not."""
    try:
        return parse_units(matrix.units or "").name
    except FofbError:
        return matrix.units


def inspect(arguments: Arguments) -> None:
    """Say what a matrix file holds."""
    results, lines = {}, []
    for name, matrix in matrices_named(arguments.file).items():
        dead = np.flatnonzero(matrix.dead_bpms)
        live = np.where(matrix.dead_bpms[:, None], 0, matrix.values)
        if len(bad := np.argwhere(~np.isfinite(live))):
            row, column = bad[0]
            raise FofbError(
                f"{arguments.file}: row {row + 1}, column {column + 1} of {name} is "
                f"{describe_bad(live[row, column])}"
            )
        sigma = np.linalg.svd(live[~matrix.dead_bpms], compute_uv=False)
        norm = float(sigma.max(initial=0))
        condition = norm / sigma[-1] if norm and sigma[-1] > 1e-15 * norm else None
        results[name] = {
            "shape": matrix.values.shape,
            "norm": norm,
            "condition": condition,
            "units": usual_units(matrix),
            "dead_bpms": (dead + 1).tolist(),
        }
        lines.append(
            "{}: {} BPMs x {} correctors, {}, norm {:.5g}, {}".format(
                name,
                *matrix.values.shape,
                usual_units(matrix) or "units not stated",
                norm,
                f"condition number {condition:.5g}" if condition else "rank-deficient",
            )
        )
        for kind, names in (("BPMs", matrix.bpm_names), ("correctors", matrix.corrector_names)):
            if names[0]:
                lines.append(f"   {kind}: {names[0]} to {names[-1]}")
        if len(dead):
            lines.append(f"   dead BPMs: {format_numbers((dead + 1).tolist())}")
    show(arguments, results, lines)


def spectra(arguments: Arguments) -> None:
    """Write the ASD and IBM of a file of samples x channels, as the live monitor finds them."""
    check_output(arguments.output, arguments.input)
    with open_recording(arguments.input) as record:
        rate_hz = record.rate_hz if arguments.rate is None else arguments.rate
        if rate_hz is None:
            raise FofbError(f"{record.name} does not state its sample rate: give --rate")
        result = recording_spectra(record, rate_hz, arguments.resolution)
    with replacing(arguments.output) as file:
        np.savez(file, allow_pickle=False, format_version=1, **result)
    bins, channels = result["asd"].shape
    print(f"wrote {arguments.output}: {bins} bins x {channels} channels")
