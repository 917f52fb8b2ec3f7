"""Recordings of the stream: writing a post-mortem file, and the spectra of a file of any length."""

import zipfile
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FofbError
from ..files import replacing
from ..formats.recordings.read import POST_MORTEM_VERSION, Recording
from ..stream import Run
from .welch import Welch, integrated_motion, segment_length

_MAX_SEGMENT_BYTES = 2**33


def write_post_mortem(
    path: Path, runs: list[Run], channels: dict[str, int], rate_hz: float, cause: str
) -> None:
    """Write the .npz of docs/files.md. `channels` maps a name to a flattened frame's column."""
    starts = np.cumsum([0, *(len(run.frames) for run in runs)])
    small = {
        "format_version": POST_MORTEM_VERSION,
        "rate_hz": rate_hz,
        "cause": cause,
        "end_time": runs[-1].end_time,
        "channels": list(channels),
        "counter": np.concatenate([run.frames[:, 0, 0] for run in runs]).view(np.uint32),
        "gaps": starts[1:-1][np.array([run.after_gap for run in runs[1:]], bool)],
    }
    header = {"descr": "<i4", "fortran_order": False, "shape": (int(starts[-1]), len(channels))}
    columns = np.array(list(channels.values()))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(value))
        with archive.open("samples.npy", "w", force_zip64=True) as member:
            np.lib.format.write_array_header_1_0(member, header)
            for run in runs:
                member.write(run.frames.reshape(len(run.frames), -1).take(columns, axis=1).data)


def recording_spectra(record: Recording, rate_hz: float, resolution_hz: float) -> dict[str, Floats]:
    """`frequency`, and `asd` and `ibm` as bins x channels, in the samples' own units."""
    (samples, channels), length = record.shape, segment_length(rate_hz, resolution_hz)
    longest = np.diff([0, *record.gaps, samples]).max()
    if longest < length:
        raise FofbError(
            f"{record.name} has {longest} unbroken samples of {channels} channels, but a "
            f"resolution of {resolution_hz:g} Hz needs {length}"
        )
    if 8 * length * channels > _MAX_SEGMENT_BYTES:
        raise FofbError(f"one segment of {channels} x {length} samples is too large")
    precise = record.dtype.itemsize > 4
    welch = Welch(channels, rate_hz, length, dtype=np.float64 if precise else np.float32)
    origin = None
    for start, piece in record.pieces():
        if start in record.gaps:
            welch.gap()
        if origin is None:  # float32 cannot hold every int32, but it can their small differences
            origin = piece[0].astype(float)
        welch.feed(piece - origin)
    density = welch.density()
    return {
        "frequency": welch.frequency,
        "asd": np.sqrt(density).T,
        "ibm": integrated_motion(density, rate_hz / length).T,
    }
