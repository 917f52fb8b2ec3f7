"""The arguments of `fofb-ioc`."""

import os
import sys

from fofb_service.cli.common import Arguments, Commands, add_output, config_of
from fofb_service.cli.service_log import log_as_service
from fofb_service.config import PLANES, load_config
from fofb_service.files import replacing

from .client import request_reload
from .demo import DEMO_CONFIG, LOOPBACK_ENVIRONMENT, run_demo
from .hand_over import run_hand_over
from .server import Server, import_pva_server, run_until_signal, serve_control, serve_monitor
from .site_files import site_files


def run(arguments: Arguments) -> None:
    """Run the service. It takes up the DSP as it finds it, and leaves it so."""
    config = config_of(arguments)
    pva = _begin_service(arguments)
    run_until_signal(serve_control(config, pva))


def monitor(arguments: Arguments) -> None:
    """Serve only the spectra, of the BPMs and correctors that [monitor] selects."""
    config = config_of(arguments)
    pva = _begin_service(arguments)
    run_until_signal(serve_monitor(config, pva))


def demo(arguments: Arguments) -> None:
    """Run the emulator and the IOC on loopback, with gains loaded and the loop open."""
    pva = _begin_service(arguments)
    run_demo(arguments.config, arguments.set, pva)


def _begin_service(arguments: Arguments) -> Server | None:
    """Return the pvAccess server if it is wanted, and start the log, which is the first thread."""
    pva = import_pva_server() if arguments.pva else None
    log_as_service()
    return pva


def reload(arguments: Arguments) -> int:
    """Ask a running IOC for the shift-start reload.

    The exit status is 0 if it loaded, 1 if it was refused, and 2 if the IOC did not answer.
    """
    succeeded, outcome = request_reload(config_of(arguments).prefix, arguments.timeout)
    print(outcome, file=sys.stdout if succeeded else sys.stderr)
    return int(not succeeded)


def hand_over(arguments: Arguments) -> None:
    """Move the loop's mean currents into the magnets' setpoints, a small step at a time."""
    config = config_of(arguments)
    log_as_service()
    options = arguments.magnets, arguments.rf, arguments.step_um
    run_until_signal(run_hand_over(config, arguments.plane, *options))


def generate(arguments: Arguments) -> None:
    """Write the EPICS database, the Phoebus panel, and what to archive, alarm on and save.

    Without CONFIG they are the demo's. For another prefix, add --set prefix=PREFIX.
    """
    files = site_files(load_config(arguments.config or DEMO_CONFIG, arguments.set))
    for name, text in files.items():
        with replacing(arguments.output / name) as file:
            file.write(text.encode())
    print(f"wrote {', '.join(files)} to {arguments.output}")


def panel(arguments: Arguments) -> int:
    """Open the operator panel in PyDM. Without CONFIG it is the demo's, on loopback."""
    config = load_config(arguments.config or DEMO_CONFIG, arguments.set)
    if arguments.config is None:
        os.environ.update(LOOPBACK_ENVIRONMENT)
    from .panel.pydm import show_panel

    return show_panel(config)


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
    parser = commands.add("hand-over", hand_over)
    parser.add_argument("--plane", choices=PLANES, required=True)
    parser.add_argument(
        "--magnets", required=True, metavar="PV", help="waveform of the magnets' setpoints, in A"
    )
    parser.add_argument("--rf", metavar="PV", help="the RF frequency's setpoint, in Hz")
    parser.add_argument(
        "--step-um", type=float, default=0.5, help="the most that one step may move the orbit"
    )
    add_output(commands.add("generate", generate, config="optional"), "DIR")
    commands.add("panel", panel, config="optional")
    return commands.run(argv)
