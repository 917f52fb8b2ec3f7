"""Opens a file of samples x channels, whatever its format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from ...errors import FofbError
from ..opening import explaining, format_of, unpacked
from .arrays import in_hdf5, in_mat, in_octave
from .numpy_files import in_npy, in_npz
from .recording import Recording
from .tables import in_sdds, in_text


@contextmanager
def open_recording(path: Path, variable: str | None = None) -> Iterator[Recording]:
    """Open a recording. `variable` chooses among several arrays, or among the pages of SDDS."""
    with ExitStack() as stack:
        with explaining(path):
            recording = _open(str(path), stack.enter_context(unpacked(path)), variable, stack)
        yield recording


def _open(name: str, stream: IO[bytes], variable: str | None, stack: ExitStack) -> Recording:
    match format_of(stream):
        case "npy":
            return in_npy(name, stream)
        case "npz":
            return in_npz(name, stream, variable, stack)
        case "hdf5":
            return in_hdf5(name, stream, variable, stack)
        case "mat":
            return in_mat(name, stream, variable)
        case "octave":
            return in_octave(name, stream, variable)
        case "sdds":
            return in_sdds(name, stream, variable)
        case "text":
            return in_text(name, stream)
        case "json":
            raise FofbError("records are not read from JSON: save it as CSV or .npy")
