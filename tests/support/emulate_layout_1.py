"""`fofb emulate`, with the first release's C as its runtime."""

import sys

from firmware import layout_1_library

from fofb_service.cli.fofb import main
from fofb_service.dsp import LocalDsp
from fofb_service.emulator import process


def first_release(*arguments, rooms):
    """That release cannot be started with a room."""
    return LocalDsp(*arguments, library=layout_1_library())


process.LocalDsp = first_release
sys.exit(main(["emulate", *sys.argv[1:]]))
