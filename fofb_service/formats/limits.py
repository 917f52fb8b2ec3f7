"""Sets how much a file may hold. Each reader checks what a file declares before it allocates."""

import numpy as np

from ..config import MAX_DEVICES
from ..errors import FofbError

ABSURD = 1e12  # as an element, in any units
MAX_CHANNELS = 8 * MAX_DEVICES  # twice the BPMs and correctors of both planes
MAX_MATRIX_BYTES = 12 * 8 * MAX_DEVICES**2  # four blocks, each with its two raw measurements
MAX_RECORD_BYTES = 2**31  # of one that must be read whole; MATLAB's own limit before v7.3
MAX_TEXT_BYTES = 40 * MAX_DEVICES**2  # of text, JSON or SDDS: the largest matrix, with every digit
MAX_TEXT_VALUES = 5_000_000  # each takes a hundred bytes while it is parsed
MAX_CELLS = 1_000_000  # arrays inside one MATLAB variable
MAX_NESTING = 100  # of cells and structs. SciPy reads them by recursion in C, with no limit.
SEARCH_DEPTH = 8  # how far into cells and structs an array is looked for
SEARCH_WIDTH = 64  # a longer cell or struct array is a lattice or a log, and is not searched

TOO_MANY_DEVICES = f"the limit is {MAX_DEVICES} BPMs or correctors"


def check_size(rows: int, columns: int) -> None:
    if max(rows, columns) > MAX_DEVICES:
        raise FofbError(f"{rows} x {columns} is too large: {TOO_MANY_DEVICES}")


def check_bytes(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise FofbError(f"{what} is too large to read whole: the limit is {limit / 1e6:,.0f} MB")


def describe_bad(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"absurd ({value:g})"
