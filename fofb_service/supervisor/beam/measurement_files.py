"""The names of measurements' files, and which of them are kept."""

import re
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ...config import Plane

KEPT_FILES = 20
"""The number of files that are kept of each kind and plane, beside those in use. At Diamond's size
a response takes 1 MB."""


def file_name(kind: str, plane: Plane, unix_time: float) -> str:
    seconds, milliseconds = divmod(int(1000 * unix_time), 1000)
    stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
    return f"{kind}-{stamp}.{milliseconds:03}Z-{plane}.npz"


def prune(folder: Path, kind: str, plane: Plane, in_use: Collection[str]) -> None:
    """Remove all but the latest files. One that a user has renamed is never touched."""
    ours = re.compile(rf"{kind}-\d{{8}}T\d{{6}}\.\d{{3}}Z-{plane}\.npz")
    with suppress(OSError):
        names = sorted(path.name for path in folder.iterdir() if ours.fullmatch(path.name))
        for name in names[:-KEPT_FILES]:
            if name not in in_use:
                (folder / name).unlink()
