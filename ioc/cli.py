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
    """Run the IOC that controls the feedback.

    Starting or stopping the IOC does not open or close the loop. The IOC takes over the DSP in the
    state in which it finds it, and leaves the DSP running when it exits.
    """
    config = config_of(arguments)
    pva = _begin_service(arguments)
    run_until_signal(serve_control(config, pva))


def monitor(arguments: Arguments) -> None:
    """Run an IOC that serves only the spectra.

    This IOC monitors the BPMs and correctors that `[monitor]` selects. It reads the FA archiver's
    stream, and needs neither the DSP's window nor a store.
    """
    config = config_of(arguments)
    pva = _begin_service(arguments)
    run_until_signal(serve_monitor(config, pva))


def demo(arguments: Arguments) -> None:
    """Run the emulator and the IOC together on loopback, with gains loaded and the loop open.

    Without CONFIG, the demo uses its own ring. It is safe to give your site's configuration. The
    demo uses a temporary window and a temporary store, and it ignores `[permit]`, `[access]` and
    the FA archiver's host.
    """
    pva = _begin_service(arguments)
    run_demo(arguments.config, arguments.set, pva)


def _begin_service(arguments: Arguments) -> Server | None:
    """Return the pvAccess server if it is wanted, and start the log, which is the first thread."""
    pva = import_pva_server() if arguments.pva else None
    log_as_service()
    return pva


def reload(arguments: Arguments) -> int:
    """Ask a running IOC to reload its gains, as at the start of a shift.

    The exit status is 0 if the IOC loaded the gains, 1 if it refused, and 2 if it did not answer.
    """
    succeeded, outcome = request_reload(config_of(arguments).prefix, arguments.timeout)
    print(outcome, file=sys.stdout if succeeded else sys.stderr)
    return int(not succeeded)


def hand_over(arguments: Arguments) -> None:
    """Move the loop's mean currents into the magnets' setpoints, a small step at a time.

    This is a slow orbit feedback's side of the hand-over. The command is a Channel Access client of
    the IOC and of the magnets, and runs until you stop it.
    """
    config = config_of(arguments)
    log_as_service()
    options = arguments.magnets, arguments.rf, arguments.step_um
    run_until_signal(run_hand_over(config, arguments.plane, *options))


def generate(arguments: Arguments) -> None:
    """Write the files that a site's other EPICS tools need.

    These are the EPICS database, the Phoebus panel, and the lists of PVs to archive, to raise
    alarms on, and to save. Without CONFIG, the files are for the demo. For another prefix, add
    `--set prefix=PREFIX`.
    """
    files = site_files(load_config(arguments.config or DEMO_CONFIG, arguments.set))
    for name, text in files.items():
        with replacing(arguments.output / name) as file:
            file.write(text.encode())
    print(f"wrote {', '.join(files)} to {arguments.output}")


def panel(arguments: Arguments) -> int:
    """Open the operator panel in PyDM.

    Without CONFIG, the panel connects to the demo on loopback.
    """
    config = load_config(arguments.config or DEMO_CONFIG, arguments.set)
    if arguments.config is None:
        os.environ.update(LOOPBACK_ENVIRONMENT)
    from .panel.pydm import show_panel

    return show_panel(config)


def build_commands() -> Commands:
    """Return every command of `fofb-ioc`. docs/reference/commands.md is generated from them."""
    commands = Commands(
        "fofb-ioc", "Run the IOC of the fast orbit feedback, or one of the tools that go with it."
    )
    for parser in (
        commands.add("demo", demo, config="optional"),
        commands.add("run", run),
        commands.add("monitor", monitor),
    ):
        parser.add_argument(
            "--pva", action="store_true", help="serve the PVs over pvAccess too; needs p4p"
        )
    commands.add("reload", reload).add_argument(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="the longest wait for the IOC's answer; 60 by default",
    )

    add = commands.add("hand-over", hand_over).add_argument
    add("--plane", choices=PLANES, required=True, help="the plane whose currents are to be moved")
    add(
        "--magnets",
        required=True,
        metavar="PV",
        help="the waveform of every corrector's setpoint, in A and in the matrix's order",
    )
    add("--rf", metavar="PV", help="the RF frequency's setpoint in Hz, if that is to be moved too")
    add(
        "--step-um",
        type=float,
        default=0.5,
        metavar="UM",
        help="the most that one step may move the beam at any BPM, in µm; 0.5 by default",
    )

    parser = commands.add("generate", generate, config="optional")
    add_output(parser, "DIR", "the folder to write the files into")
    commands.add("panel", panel, config="optional")
    return commands


def main(argv: list[str] | None = None) -> int:
    return build_commands().run(argv)
