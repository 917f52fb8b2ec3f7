"""Finds the post-mortem of each stop in the state folder, and draws its page beside the report."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from urllib.parse import quote

from ...config import Plane
from ...errors import FofbError
from ...files import replacing
from ...formats.opening import Npz, explaining
from ...postmortem import read_post_mortem
from ..page import Link
from ..trip import trip_page

FOLDER = "postmortem"
_TRIP = re.compile(r"(?s)tripped: .*\(sample \d+\)")


class PostMortemFiles:
    """The post-mortems of one plane, whose names give the times of their stops."""

    def __init__(self, state_dir: Path, plane: Plane) -> None:
        self._times: dict[Path, float] = {}
        with suppress(OSError):
            for path in (state_dir / FOLDER).glob(f"trip-*-{plane}.npz"):
                with suppress(ValueError):
                    stamp = datetime.strptime(path.stem[:-2], "trip-%Y%m%dT%H%M%S.%f%z")
                    self._times[path] = stamp.timestamp()
        self._trip_in = cache(_trip_in)

    def find(self, start: float, end: float, alarm: str) -> Path | None:
        """Return the file of a stop between two times, or else an earlier one of the same trip.

        An IOC that starts finds a trip standing long after its file was written. The `alarm`
        still has the DSP's count of samples, as that file has.
        """
        older = sorted((time, path) for path, time in self._times.items() if time <= end)
        trip = found[0] if (found := _TRIP.search(alarm)) else None
        for time, path in reversed(older):
            if time >= start or (trip and self._trip_in(path) == trip):
                return path
        return None


def _trip_in(path: Path) -> str | None:
    with suppress(FofbError), explaining(path), path.open("rb") as file, Npz(file) as archive:
        if "cause" in archive.names() and (found := _TRIP.search(str(archive.text("cause")))):
            return found[0]
    return None


def write_trip_pages(files: Iterable[Path], report: Path) -> dict[Path, Link | str]:
    """Draw each post-mortem into a folder beside `report`. Return its link, or why it has none."""
    if report.exists() and not report.is_file():  # a pipe has nothing beside it
        return {}
    folder, pages = report.with_name(f"{report.stem}-trips"), dict[Path, Link | str]()
    for file in dict.fromkeys(files):
        path = folder / f"{file.stem}.html"
        try:
            page = trip_page(read_post_mortem(file), file.name)
            with replacing(path) as output:
                output.write(page.encode(errors="replace"))
        except FofbError as error:
            pages[file] = str(error)
        else:
            pages[file] = Link(
                "The page of this stop", quote(bytes(path.relative_to(report.parent)))
            )
    return pages
