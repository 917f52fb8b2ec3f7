"""`fofb emulate`, whose beam waits for a client that falls behind.

An IOC of Diamond's size needs more processor time than the emulator. On a busy host it would be cut
off, as by a real archiver. Whether it keeps up is for the benchmarks to judge.
"""

import sys
import time

from fofb_service.cli.fofb import main
from fofb_service.emulator import process

BEHIND_BLOCKS = 20  # half a second
MOST_WAIT_S = 0.25
"""For each block. After much longer, the IOC would take the DSP to have stopped."""


class PatientServer(process.StreamServer):
    def publish(self, block):
        deadline = time.monotonic() + MOST_WAIT_S
        while self._is_ahead() and time.monotonic() < deadline:
            time.sleep(0.005)
        super().publish(block)

    def _is_ahead(self):
        return any(each.blocks.qsize() > BEHIND_BLOCKS for each in self._subscribers.copy())


process.StreamServer = PatientServer
sys.exit(main(["emulate", *sys.argv[1:]]))
