"""The arguments of `fofb-ioc`."""

import sys

from fofb_service.cli.common import Arguments, Commands, config_of, log_as_service

from .client import request_reload
from .demo import run_demo
from .server import run_until_signal, serve_control, serve_monitor


def run(arguments: Arguments) -> None:
    """Run the service. It adopts the DSP as it finds it, and leaves it so."""
    config = config_of(arguments)
    log_as_service()
    run_until_signal(serve_control(config, arguments.pva))


def monitor(arguments: Arguments) -> None:
    """Serve only the spectra, of the BPMs and correctors that [monitor] selects."""
    config = config_of(arguments)
    log_as_service()
    run_until_signal(serve_monitor(config, arguments.pva))


def demo(arguments: Arguments) -> None:
    """Run the emulator and the IOC on loopback, with gains loaded and the loop open."""
    log_as_service()
    run_demo(arguments.config, arguments.set, arguments.pva)


def reload(arguments: Arguments) -> int:
    """Ask a running IOC for the shift-start reload.

    The exit status is 0 if it loaded, 1 if it was refused, and 2 if the IOC did not answer.
    """
    succeeded, outcome = request_reload(config_of(arguments).prefix, arguments.timeout)
    print(outcome, file=sys.stdout if succeeded else sys.stderr)
    return int(not succeeded)


def main(argv: list[str] | None = None) -> int:
    commands = Commands("fofb-ioc", "The fast orbit feedback IOC.")
    for parser in (
        commands.add("demo", demo, config="optional"),
        commands.add("run", run),
        commands.add("monitor", monitor),
    ):
        parser.add_argument("--pva", action="store_true", help="serve pvAccess too (needs p4p)")
    commands.add("reload", reload).add_argument(
        "--timeout", type=float, default=60.0, metavar="SECONDS"
    )
    return commands.run(argv)
