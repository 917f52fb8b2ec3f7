"""The files behind a machine, and whether they still hold what was read."""

import hashlib
import re
from pathlib import Path

from ...config import Config, Plane, PlaneConfig
from ...errors import FofbError
from ...machine import RingPlane, load_machine
from ...measure import adopted
from ...store import GatedGains, Settings


def machine_for(
    config: Config, plane: Plane, settings: Settings, like: RingPlane | None
) -> RingPlane:
    """Read afresh the machine that COMPUTE designs for. `like` gives the devices' order.

    A measurement takes only names and units from the matrix file, so `like` can stand in for that.
    """
    if not settings.measurement:
        return _machine_in_file(config, plane, settings, like)
    try:
        machine = _machine_in_file(config, plane, settings, like)
    except FofbError:
        if like is None:
            raise
        machine = like
    return adopted(machine, plane, measurement_path(config, settings.measurement)).run_like(machine)


def unused_file_change(
    config: Config, plane: Plane, measured: GatedGains, like: RingPlane
) -> float:
    """Return the matrix file's relative distance from the adopted measurement.

    It is 0 if the file cannot be read.
    """
    try:
        return measured.matrix_change(_machine_in_file(config, plane, measured.settings, like))
    except FofbError:
        return 0.0


def _machine_in_file(
    config: Config, plane: Plane, settings: Settings, like: RingPlane | None
) -> RingPlane:
    table = table_for(config, plane, settings.matrix)
    machine = load_machine(plane, table, config.sample_rate_hz, for_hardware=True, like=like)
    if machine.shape != (shape := (len(settings.bpms), len(settings.correctors))):
        raise FofbError(
            "{} is now {} x {}, but the ring is {} x {}".format(
                machine.origin, *machine.shape, *shape
            )
        )
    return machine


def measurements_folder(config: Config) -> Path:
    return config.state_dir / "measurements"


def measurement_path(config: Config, name: str) -> Path:
    """Return the file that a client names, which can only be one of the service's own results."""
    if not re.fullmatch(r"\w[\w.-]{0,200}\.npz", name):
        raise FofbError(f"{name!r} is not the name of a result in {measurements_folder(config)}")
    return measurements_folder(config) / name


def matrix_path(config: Config, name: str) -> Path:
    """Return the file that a client names, which must be inside `matrix_dir` even after links."""
    if config.matrix_dir is None:
        raise FofbError("no matrix_dir is configured, so no matrix file can be named")
    folder = config.matrix_dir.resolve()
    try:
        path = (folder / name).resolve()
        if path.is_relative_to(folder) and path.is_file():
            return path
    except (OSError, RuntimeError, ValueError):  # too long, a loop of links, a NUL
        pass
    raise FofbError(f"{name!r} is not a file inside the matrix folder {config.matrix_dir}")


def table_for(config: Config, plane: Plane, matrix: str) -> PlaneConfig:
    """Return the plane's table, with the file that the MATRIX setting names as its `response`."""
    table = config.planes[plane]
    if not matrix:
        return table
    source = table.response.model_copy(update={"file": matrix_path(config, matrix)})
    return table.model_copy(update={"response": source})


class SourceFiles:
    """This class notices changes to a plane's matrix files.

    Make it before the files are read, so that a change while they are read counts too.
    """

    def __init__(self, config: Config, plane: Plane, matrix: str) -> None:
        table = config.planes[plane]
        files = [s.file for s in (table.response, table.fast_response, table.dispersion) if s]
        if matrix and config.matrix_dir:
            files[0] = config.matrix_dir / matrix  # unresolved, as a link may be pointed elsewhere
        paths = [file for file in files if isinstance(file, Path)]
        self._latest = {path: (_stamp(path), _digest(path)) for path in paths}
        self._digests = {path: digest for path, (_, digest) in self._latest.items()}

    @property
    def digest(self) -> str:
        """Return one SHA-256 digest of all the files, as they were when this object was made."""
        return hashlib.sha256(repr(list(self._digests.values())).encode()).hexdigest()

    def changed(self) -> Path | None:
        """Return the first file whose content has changed, or None.

        Only touched files are read again.
        """
        for path, digest in self._digests.items():
            if (stamp := _stamp(path)) != self._latest[path][0]:
                self._latest[path] = stamp, _digest(path)
            if self._latest[path][1] != digest:
                return path
        return None


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        facts = path.stat()
    except (OSError, ValueError):
        return None
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def _digest(path: Path) -> bytes | None:
    try:
        if not path.is_file():  # opening a pipe would wait for its writer
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except (OSError, ValueError):
        return None
