"""Writes a post-mortem file, as docs/reference/files.md describes it."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..files import replacing
from ..formats.recordings.numpy_files import POST_MORTEM_VERSION
from ..machine import RingPlane
from ..monitor.trip import Excerpt
from .circumstances import Circumstances, StopEntry
from .stop import MISSED, Stop


def write_post_mortem(
    path: Path,
    stop: Stop,
    excerpt: Excerpt,
    channels: dict[str, int],
    circumstances: Circumstances | None,
    model: RingPlane,
) -> None:
    """Write the file of one stop. `channels` maps each name to its column in a flattened frame.

    `circumstances` is None if the IOC does not know what ran. `model` gives the matrix.
    """
    runs = excerpt.runs
    starts = np.cumsum([0, *(len(run.frames) for run in runs)])
    entry = StopEntry(
        plane=stop.plane,
        cause=stop.cause.name,
        words=stop.words,
        time=stop.time,
        device=None if stop.device is None else stop.device + 1,
        device_name=stop.device_name,
        frame=excerpt.trip_frame,
        counted=excerpt.counted,
    )
    small: dict[str, Any] = {
        "format_version": POST_MORTEM_VERSION,
        "rate_hz": runs[-1].rate_hz,
        "cause": f"{stop.plane.upper()}: {stop.alarm}{'' if excerpt.holds_trip else MISSED}",
        "end_time": runs[-1].end_time,
        "channels": list(channels),
        "counter": np.concatenate([run.frames[:, 0, 0] for run in runs]).view(np.uint32),
        "gaps": starts[1:-1][np.array([run.after_gap for run in runs[1:]], bool)],
        "stop": json.dumps(entry.model_dump()),
    }
    if circumstances:
        small["circumstances"] = json.dumps(circumstances.model_dump())
        small["response"] = model.known_response.astype(np.float32)
        small["scale"] = model.scale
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
