"""The arguments of `fofb`."""

import signal
import threading
from pathlib import Path

from ..config import PLANES
from . import data, gains
from .common import Arguments, Commands, add_output, config_of, log_as_service


def emulate(arguments: Arguments) -> None:
    """Stand in for the card, the ring and the FA archiver, until stopped."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, as the interrupted code may hold the event's own lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    config = config_of(arguments)
    from .. import emulator  # slow to import

    log_as_service()
    emulator.emulate(config, stop)


def main(argv: list[str] | None = None) -> int:
    commands = Commands("fofb", "Design, check and emulate fast orbit feedback.")
    commands.add("emulate", emulate)

    add_output(commands.add("design", gains.design, json=True), "F.npz")

    parser = commands.add("replay", gains.replay_frames, json=True)
    parser.add_argument("frames", type=Path, metavar="IN.npy")
    parser.add_argument("--plane", choices=PLANES, required=True)
    add_output(parser, "OUT.npy")

    parser = commands.add("spectra", data.spectra, config=None)
    parser.add_argument("input", type=Path, metavar="IN", help="a .npy or post-mortem file")
    parser.add_argument("--rate", type=float, metavar="HZ", help="a post-mortem file has its own")
    parser.add_argument("--resolution", type=float, default=1.0, metavar="HZ", help="default 1")
    add_output(parser, "F.npz")

    parser = commands.add("analyse", gains.analyse_design, json=True)
    parser.add_argument("--plant", metavar="FILE", help="test these gains on another matrix")

    commands.add("inspect", data.inspect, config=None, json=True).add_argument(
        "file", metavar="FILE"
    )
    return commands.run(argv)
