"""`fofb-ioc`, for which looking at a matrix file hangs for as long as the file FLAG exists."""

import os
import sys
import time
from pathlib import Path

from ioc.cli import main

flag, *arguments = sys.argv[1:]


def hanging(look):
    def slow(path, *more, **options):
        while str(path).endswith(".npy") and os.access(flag, os.F_OK):
            Path(f"{flag}.met").touch()
            time.sleep(0.05)
        return look(path, *more, **options)

    return slow


os.stat, os.lstat = hanging(os.stat), hanging(os.lstat)
sys.exit(main(arguments))
