"""`fofb-ioc ...`, with a wall clock that is ahead by the seconds in a file: FILE ARGUMENT..."""

import sys
import time
from pathlib import Path

from ioc.__main__ import main

if __name__ == "__main__":
    shift, true_ns = Path(sys.argv.pop(1)), time.time_ns
    time.time_ns = lambda: true_ns() + int(shift.read_text() or 0) * 10**9
    time.time = lambda: time.time_ns() / 1e9
    sys.exit(main())
