"""`fofb emulate`, with the first release's C as its runtime."""

import functools
import sys

from firmware import layout_1_library

from fofb_service.cli.fofb import main
from fofb_service.emulator import process

process.LocalDsp = functools.partial(process.LocalDsp, library=layout_1_library())
sys.exit(main(["emulate", *sys.argv[1:]]))
