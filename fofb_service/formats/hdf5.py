"""Opens HDF5 files, and finds their arrays under the names that their writers gave them.

MATLAB v7.3 and Octave both store an array transposed, and each has its own layout for structs and
cells. h5py is slow to import, so each function imports it when it is needed.
"""

import fcntl
import gzip
import logging
import posixpath
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import FofbError
from .hdf5_storage import check_storage, check_written
from .limits import MAX_MATRIX_BYTES, SEARCH_DEPTH, SEARCH_WIDTH, check_bytes
from .names import UNITS_KEYS, as_text, leads_to, same_path

log = logging.getLogger(__name__)

_DEEPEST = 4 * SEARCH_DEPTH  # groups cost little to search, and NeXus files nest them deeply
_MOST_SOFT_LINKS = 16  # in one path, as in the HDF5 library; more are taken for a loop
_WRITING, _WRITING_SWMR = 0b001, 0b100  # the superblock's flags, from its version 3
_STILL_OPEN = "is still being written, or was never closed"
_TEXT_TYPES = ("char", "string", "sq_string")
_LOGICAL_TYPES = ("logical", "bool", "bool matrix")


def open_file(stream: IO[bytes]) -> Any:
    """Return the `h5py.File`. One that is still being written is read as far as it can be."""
    import h5py

    start = stream.read(12)
    flags = start[11] if start.startswith(b"\x89HDF") and start[8] >= 3 else 0
    is_open = flags & (_WRITING | _WRITING_SWMR) or _is_locked(stream)
    try:
        if flags & _WRITING_SWMR and not isinstance(stream, gzip.GzipFile):
            file = h5py.File(stream.name, "r", swmr=True)  # SWMR does not work on a Python stream
        else:
            file = h5py.File(stream, "r")
    except OSError as error:
        if is_open:
            raise FofbError(f"it {_STILL_OPEN}: wait for its writer, and try again") from error
        raise
    if is_open:
        log.warning("%s %s: only what it holds so far is read", stream.name, _STILL_OPEN)
    return file


def _is_locked(stream: IO[bytes]) -> bool:
    """Say whether a program holds the lock that the HDF5 library takes in order to write."""
    try:
        fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(stream, fcntl.LOCK_UN)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class Contents:
    """A file's datasets and groups, by paths that are written as MATLAB would write them.

    An object with several names is listed once, under its first hard link. It is also listed under
    `variable`, if that is another of its names.
    """

    def __init__(self, file: Any, variable: str | None) -> None:
        self.arrays: dict[str, Any] = {}
        self.texts: dict[str, Any] = {}
        """The character arrays of MATLAB and Octave."""
        self.groups: dict[str, Any] = {}
        self._file, self._variable = file, variable
        self._seen: set[Any] = set()
        self._external: list[str] = []
        self._visit("", file, 0)
        if self._external and not self.arrays:
            raise _in_another_file(self._external[0])

    def _is_asked_for(self, path: str) -> bool:
        return self._variable is not None and leads_to(path, self._variable)

    def _visit(self, path: str, node: Any, depth: int) -> None:
        import h5py

        if node is None or depth > _DEEPEST:
            return
        if node.id in self._seen and not self._is_asked_for(path):
            return
        self._seen.add(node.id)
        members: Iterator[tuple[str, Any]] = iter(())
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            members = _octave_members(path, node)
        elif isinstance(node, h5py.Group):
            self.groups[path] = node
            members = self._members(path, node)
        elif isinstance(node, h5py.Dataset) and node.shape is not None:
            self._add(path, node)
            members = self._referenced(path, node)
        for member in members:
            self._visit(*member, depth + 1)

    def _add(self, path: str, dataset: Any) -> None:
        kind = writers_type(dataset)
        is_octaves = kind and "MATLAB_class" not in dataset.attrs
        if is_octaves and self._variable and same_path(dataset.name, self._variable):
            path = self._variable  # such as R/value, where Octave stores its variable R
        if kind in _TEXT_TYPES:
            self.texts[path] = dataset
        elif kind not in _LOGICAL_TYPES and "OCTAVE_EMPTY_MATRIX" not in dataset.attrs:
            self.arrays[path] = dataset

    def _members(self, path: str, group: Any) -> Iterator[tuple[str, Any]]:
        import h5py

        joint = "." if writers_type(group) else "/" * bool(path)
        for name in (name for name in group if not name.startswith("#")):
            link, inner = group.get(name, getlink=True), path + joint + name
            if isinstance(link, h5py.ExternalLink):
                self._external.append(f"{inner} is a link to {link.path} in {link.filename}")
                if self._is_asked_for(inner):
                    raise _in_another_file(self._external[-1])
            elif isinstance(link, h5py.HardLink) or self._is_asked_for(inner):
                yield inner, child(group, name)

    def _referenced(self, path: str, dataset: Any) -> Iterator[tuple[str, Any]]:
        """MATLAB stores a cell, or one field of a struct array, as an array of references."""
        if is_of_references(dataset) and dataset.size <= SEARCH_WIDTH:
            struct, _, field = path.rpartition(".")
            check_storage(dataset)
            for n, reference in enumerate(np.ravel(dataset[()]), 1):
                inner = f"{path}{{{n}}}" if writers_type(dataset) else f"{struct}({n}).{field}"
                yield inner, self._file[reference] if reference else None


def _in_another_file(link: str) -> FofbError:
    return FofbError(f"{link}, and no other file is opened: give that file")


def _octave_members(path: str, variable: Any) -> Iterator[tuple[str, Any]]:
    """Octave stores a variable as a group of its `type` and its `value`.

    A cell's value is a group with the members `_0`, `_1` and so on.
    """
    value = child(variable, "value")
    if value is None or writers_type(value) != "cell":
        yield path, value
        return
    for name in value:
        if name[1:].isdigit() and len(value) <= SEARCH_WIDTH:
            yield f"{path}{{{int(name[1:]) + 1}}}", child(value, name)


def is_of_references(dataset: Any) -> bool:
    import h5py

    return h5py.check_ref_dtype(dataset.dtype) is not None


def writers_type(node: Any) -> str:
    """Return the type that MATLAB or Octave gave to a node, or "" if neither wrote it."""
    if "MATLAB_class" in node.attrs:
        return as_text(node.attrs["MATLAB_class"])
    if (node.name or "").endswith("/value") and "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        return as_text(read(child(node.parent, "type")).item())
    return ""


def child(node: Any, name: str) -> Any:
    """Return a group's member, or None if it is missing or lies in another file.

    Soft links are followed here one step at a time, as h5py would follow one out of the file.
    """
    import h5py

    steps, soft_links = [name], 0
    while steps and isinstance(node, h5py.Group) and soft_links <= _MOST_SOFT_LINKS:
        step = steps.pop(0)
        link = node.get(step, getlink=True)
        if isinstance(link, h5py.SoftLink):
            node = node.file if posixpath.isabs(link.path) else node
            steps[:0] = [part for part in link.path.split("/") if part not in ("", ".")]
            soft_links += 1
        else:
            node = node[step] if isinstance(link, h5py.HardLink) else None
    return None if steps else node


def read(dataset: Any) -> NDArray[Any]:
    """Return a whole dataset, with its axes as they are stored."""
    check_storage(dataset)
    check_bytes(dataset.name, dataset.nbytes, MAX_MATRIX_BYTES)
    check_written(dataset)
    return np.asarray(dataset[()])


def load(dataset: Any) -> NDArray[Any]:
    """Return a whole dataset, with its axes as its writer saw them. Text comes as one string."""
    values, kind = read(dataset), writers_type(dataset)
    if kind in _TEXT_TYPES:
        is_empty = dataset.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in dataset.attrs
        code, encoding = ("<u2", "utf-16-le") if kind == "char" else ("u1", "utf-8")
        codes = b"" if is_empty else values.astype(code).tobytes()
        return np.array(codes.decode(encoding, "replace"))
    return values.T if kind else values


def stated_units(node: Any) -> str | None:
    """Return the text of a node's attribute `units`, or of one with a similar name."""
    for key in (*UNITS_KEYS, "EGU", "egu"):
        if np.size(units := node.attrs.get(key, ())) == 1:
            return as_text(np.ravel(units)[0]) or None
    return None
