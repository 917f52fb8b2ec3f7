"""The arguments of `fofb`."""

import signal
import threading
import zipfile
from pathlib import Path
from typing import get_args

from ..config import PLANES
from ..config.service import StreamConfig
from ..errors import FofbError
from ..rehearsal import Name
from . import gains
from .analyse import analyse_design
from .common import Arguments, Commands, add_output, config_of
from .export import export
from .history import history
from .init import init
from .inspect import inspect
from .rehearse import rehearse
from .service_log import log_as_service
from .spectra import spectra

_VARIABLE = "the variable to read, if the file holds several"
_TRANSPOSE = "say that the file's rows are correctors, and its columns BPMs"


def emulate(arguments: Arguments) -> None:
    """Stand in for the card, the ring and the FA archiver.

    The emulator runs in real time until you stop it. An IOC with the same configuration connects to
    it as it would to the hardware.
    """
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, as the interrupted code may hold the event's own lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    config = config_of(arguments)
    from .. import emulator  # slow to import

    log_as_service()
    emulator.emulate(config, stop)


def simulate(arguments: Arguments) -> None:
    """Simulate the closed loop on the emulator's ring, and print how much the beam moves.

    The simulation runs as fast as the host allows. The figures are those of the true beam, without
    the BPMs' noise. If the configuration has `beam_size_um`, the command also gives the motion as a
    share of the beam's size. To play your own recording as the disturbance, set
    `emulator.x.recording` or `emulator.y.recording`.
    """
    from .simulate import run_simulation  # slow to import

    run_simulation(arguments)


def tune(arguments: Arguments) -> None:
    """Propose the tuning that suits a recorded disturbance.

    The command prints the keys for the plane's table in the configuration. It also locates the
    source of each strong line, which is a narrow peak in the spectrum.
    """
    from .tune import tune_from_record  # slow to import

    tune_from_record(arguments)


def report(arguments: Arguments) -> None:
    """Write an HTML page on a design, a comparison of designs, a measurement or a trip.

    The kind of page depends on what you give as CONFIG:

    - For one configuration, the page has the figures of the GSVD paper, drawn for that design.
    - For several configurations, or with `--bpms`, the page overlays the designs on one
      disturbance.
    - For the `.npz` file of a measurement, the page draws the measurement against its model.
    - For the `.npz` post-mortem file of a trip, the page shows what happened and what to do.
    """
    from ..measure import is_measurement  # slow to import

    if arguments.others or arguments.bpms is not None:
        for path in (arguments.config, *arguments.others):
            if zipfile.is_zipfile(path):
                raise FofbError(f"{path} is no configuration: draw it alone, and without --bpms")
        from .comparison_report import write_comparison as write
    elif is_measurement(path := arguments.config):
        from .measurement_report import write_measurement_report as write
    elif path.suffix.lower() == ".npz" or zipfile.is_zipfile(path):
        from .trip_report import write_trip_report as write
    else:
        from .report import write_report as write
    write(arguments)


def shift_report(arguments: Arguments) -> None:
    """Write an HTML page on how the feedback ran during a shift, or any other period.

    The data come from the EPICS Archiver Appliance and from the IOC's store. The command also draws
    the page of each trip, in a folder beside the report. A TIME has one of three forms:

    - A date and time in ISO 8601, such as `2026-03-01T07:00` or `2026-03-01T07:00+01:00`. Without
      an offset, the time zone is `reload.timezone`, or else that of this host.
    - A time before the present, such as `90min`, `8h` or `7d`.
    - The word `now`.
    """
    from .shift_report import write_shift_report  # slow to import

    write_shift_report(arguments)


def _add_init(commands: Commands) -> None:
    add = commands.add("init", init, config=None).add_argument
    add("matrix", metavar="MATRIX", help="the file of the response matrix")
    add(
        "y_matrix",
        nargs="?",
        metavar="Y_MATRIX",
        help="the file of plane y, if each plane has its own; MATRIX is then that of plane x",
    )
    add("--plane", choices=PLANES, help="configure only this plane")
    add("--variable", help=_VARIABLE)
    for plane in PLANES:
        add(f"--{plane}-variable", metavar="VARIABLE", help=f"the variable for plane {plane} alone")
    add("--units", help="the matrix's units, such as `mm/A`; needed if the file states none")
    add("--transpose", action="store_true", help=_TRANSPOSE)
    for what, devices in (("rows", "BPMs"), ("columns", "correctors")):
        add(
            f"--{what}",
            help=f"the {what} that are the plane's {devices}, such as `1-160`; needs `--plane`",
        )
    add("--rate", type=float, metavar="HZ", help="the loop's sample rate; 10000 by default")
    add(
        "--delay",
        metavar="N",
        help="the loop's delay in samples, or `SLOW,FAST` for two arrays; 9 by default",
    )
    add(
        "--fast",
        action="append",
        help="the fast array's matrix file, or its correctors' numbers, such as `2,5,8-12`; "
        "if the planes differ, give the option twice, for x and then for y",
    )
    add(
        "--fast-variable",
        metavar="VARIABLE",
        help="the variable to read from the fast array's file, or `X,Y` for one in each plane",
    )
    for what in ("units", "rows", "columns"):
        add(f"--fast-{what}", metavar=what.upper(), help=f"`--{what}` for the fast array's file")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("fofb.toml"),
        metavar="F.toml",
        help="the file to write, which must not exist yet; `fofb.toml` by default",
    )


def _add_design_commands(commands: Commands) -> None:
    """Add the commands that lead from a response matrix to the card, in the order of their use."""
    add = commands.add("inspect", inspect, config=None, json=True).add_argument
    add("file", metavar="FILE", help="the matrix file")
    add("--variable", help="describe only this variable of the file, such as `setup.orm`")
    add("--transpose", action="store_true", help=_TRANSPOSE)

    _add_init(commands)

    parser = commands.add("design", gains.write_gains, json=True)
    add_output(parser, "F.npz", "the gain file to write")

    add = commands.add("analyse", analyse_design, json=True).add_argument
    add("--plant", metavar="FILE", help="check the gains on this matrix or measurement")

    parser = commands.add("report", report)
    add = parser.add_argument
    add("others", type=Path, nargs="*", metavar="OTHER", help="more configurations to compare with")
    add(
        "--bpms",
        metavar="LIST",
        help="the BPMs at which to compare, such as `1,3,5,7`; by default the first four that "
        "every design controls",
    )
    add("--seconds", type=float, help="the length of each simulation; 200,000 samples by default")
    add_output(parser, "F.html", "the page to write")

    parser = commands.add("simulate", simulate, json=True)
    add = parser.add_argument
    add("--seconds", type=float, required=True, metavar="N", help="the seconds of beam to simulate")
    add("--plane", choices=PLANES, help="simulate only this plane")
    add_output(parser, "F.npz", "save every sample in this file", required=False)

    add = commands.add("tune", tune, json=True).add_argument
    add("record", type=Path, metavar="RECORD", help="a recording of the BPMs and the correctors")
    add("--plane", choices=PLANES, help="tune only this plane")
    add("--variable", help=_VARIABLE)
    add(
        "--rate",
        type=float,
        metavar="HZ",
        help="the recording's sample rate; by default the one that the file states, or else "
        "`sample_rate_hz`",
    )

    parser = commands.add("export", export, config="optional", json=True)
    add = parser.add_argument
    add("--runtime", action="store_true", help="write the runtime, in place of fixed gains")
    add_output(parser, "DIR", "the folder to write the sources into")


def _add_record_commands(commands: Commands) -> None:
    """Add the commands that read an archive, a recording or the store."""
    parser = commands.add("shift-report", shift_report, json=True)
    add = parser.add_argument
    add(
        "--archiver",
        required=True,
        metavar="URL",
        help="the Archiver Appliance's address, such as `http://HOST:17668`",
    )
    add("--from", dest="start", required=True, metavar="TIME", help="the start of the period")
    add("--to", dest="end", default="now", metavar="TIME", help="the period's end; now by default")
    add(
        "--timeout",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="the longest wait for each PV's data; 60 by default",
    )
    add_output(parser, "F.html", "the page to write; needed without `--json`", required=False)

    parser = commands.add("replay", gains.replay_frames, json=True)
    add = parser.add_argument
    add("frames", type=Path, metavar="IN.npy", help="the readings, as samples × BPMs in nm")
    add("--plane", choices=PLANES, required=True, help="the plane whose gains are to run")
    add_output(parser, "OUT.npy", "the file for the outputs, as samples × correctors in µA")

    parser = commands.add("spectra", spectra, config=None)
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a .npy, .npz, .mat, HDF5, CSV or SDDS file")
    add("--variable", help="the variable to read from the file, such as `data.bpm_readings`")
    add("--rate", type=float, metavar="HZ", help="the sample rate; needed if the file states none")
    add(
        "--resolution",
        type=float,
        default=1.0,
        metavar="HZ",
        help="the width of a frequency bin; 1 by default",
    )
    add_output(parser, "F.npz", "save the spectra in this file", required=False)
    add("--plot", type=Path, metavar="F.png", help="draw the spectra in a .png, .svg or .pdf file")

    add = commands.add("history", history, json=True).add_argument
    add("--compare", dest="ids", nargs=2, metavar="ID", help="compare the gain sets with these ids")
    add("--audit", action="store_true", help="show the audit trail, in place of the loads")
    add(
        "--limit",
        type=int,
        default=20,
        metavar="N",
        help="the number of entries to show, or -1 for all; 20 by default",
    )


def _add_emulator_commands(commands: Commands) -> None:
    """Add the commands that run the emulator in real time, and that make it play a fault."""
    commands.add("emulate", emulate)

    add = commands.add("rehearse", rehearse, config=None).add_argument
    add("fault", choices=get_args(Name), help="the fault to play, or `end`")
    add(
        "--plane",
        choices=PLANES,
        help="the fault's plane; by default y, or both for an injection or a loss of beam",
    )
    add("--device", type=int, metavar="N", help="the number of the BPM or the corrector")
    add("--um", type=float, help="the size of a jump, a line or an injection, in µm")
    add("--hz", type=float, help="the frequency of a line")
    add("--seconds", type=float, help="the fault's duration; by default it lasts until `end`")
    add(
        "--port",
        type=int,
        default=StreamConfig().port,
        help="the emulator's `stream.port`; %(default)s by default",
    )


def build_commands() -> Commands:
    """Return every command of `fofb`. docs/reference/commands.md is generated from them."""
    commands = Commands(
        "fofb",
        "Design, check and emulate a fast orbit feedback. None of these commands needs a running "
        "IOC. Apart from `emulate`, each writes nothing but its own output.",
    )
    _add_design_commands(commands)
    _add_record_commands(commands)
    _add_emulator_commands(commands)
    return commands


def main(argv: list[str] | None = None) -> int:
    return build_commands().run(argv)
