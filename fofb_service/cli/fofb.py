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


def simulate(arguments: Arguments) -> None:
    """Close the loop on the emulator's ring, unpaced, and sum up the true beam."""
    from .simulate import run_simulation  # slow to import

    run_simulation(arguments)


def tune(arguments: Arguments) -> None:
    """Propose the tuning that suits a recorded disturbance, and say where its lines come from."""
    from .tune import tune_from_record  # slow to import

    tune_from_record(arguments)


def report(arguments: Arguments) -> None:
    """Write one HTML page: the paper's figures for a design, a measurement, or a trip.

    In place of CONFIG, give the file of a measurement, or the post-mortem of a trip. With several
    configurations, or with --bpms, the page overlays their designs on one disturbance.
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
    """Write one HTML page on a shift, a week or a run, from the Archiver Appliance and the store.

    A time is ISO 8601, as in 2026-03-01T07:00 or 2026-03-01T07:00+01:00; or `now`; or so long ago,
    as in 90min, 8h or 7d. Without an offset it is in reload.timezone, or else in this host's zone.
    """
    from .shift_report import write_shift_report  # slow to import

    write_shift_report(arguments)


def main(argv: list[str] | None = None) -> int:
    commands = Commands("fofb", "Design, check and emulate fast orbit feedback.")
    commands.add("emulate", emulate)

    parser = commands.add("rehearse", rehearse, config=None)
    parser.add_argument("fault", choices=get_args(Name))
    parser.add_argument("--plane", choices=PLANES, help="default y, or both for the whole beam")
    parser.add_argument("--device", type=int, metavar="N", help="the BPM or the corrector")
    parser.add_argument("--um", type=float, help="the size of a jump, a line or an injection")
    parser.add_argument("--hz", type=float, help="the frequency of a line")
    parser.add_argument("--seconds", type=float, help="how long it lasts; default until `end`")
    parser.add_argument(
        "--port", type=int, default=StreamConfig().port, help="the emulator's stream.port"
    )

    parser = commands.add("simulate", simulate, json=True)
    parser.add_argument("--seconds", type=float, required=True, metavar="N", help="of beam")
    parser.add_argument("--plane", choices=PLANES, help="only this plane")
    parser.add_argument("-o", "--output", type=Path, metavar="F.npz", help="keep every sample")

    parser = commands.add("tune", tune, json=True)
    parser.add_argument("record", type=Path, metavar="RECORD", help="BPMs and correctors")
    parser.add_argument("--plane", choices=PLANES, help="only this plane")
    parser.add_argument("--variable", help="the array to take, if the file holds several")
    parser.add_argument("--rate", type=float, metavar="HZ", help="the file's, or sample_rate_hz")

    add_output(commands.add("design", gains.write_gains, json=True), "F.npz")

    parser = commands.add("replay", gains.replay_frames, json=True)
    parser.add_argument("frames", type=Path, metavar="IN.npy")
    parser.add_argument("--plane", choices=PLANES, required=True)
    add_output(parser, "OUT.npy")

    parser = commands.add("spectra", spectra, config=None)
    parser.add_argument(
        "input", type=Path, metavar="IN", help="a .npy, .npz, .mat, HDF5, CSV or SDDS file"
    )
    parser.add_argument("--variable", help="the array to take, such as data.bpm_readings")
    parser.add_argument("--rate", type=float, metavar="HZ", help="unless the file states it")
    parser.add_argument("--resolution", type=float, default=1.0, metavar="HZ", help="default 1")
    parser.add_argument("-o", "--output", type=Path, metavar="F.npz")
    parser.add_argument("--plot", type=Path, metavar="F.png", help="draw the ASD and IBM")

    parser = commands.add("analyse", analyse_design, json=True)
    parser.add_argument("--plant", metavar="FILE", help="test these gains on another matrix")

    parser = commands.add("inspect", inspect, config=None, json=True)
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--variable", help="only this array, such as setup.orm")
    parser.add_argument("--transpose", action="store_true", help="the file's rows are correctors")

    parser = commands.add("report", report)
    parser.add_argument("others", type=Path, nargs="*", metavar="OTHER", help="to compare with")
    parser.add_argument("--bpms", metavar="LIST", help="to overlay, as 1,3,5,7; default four")
    parser.add_argument(
        "--seconds", type=float, help="of beam in each run; default 200,000 samples"
    )
    add_output(parser, "F.html")

    parser = commands.add("export", export, config="optional", json=True)
    parser.add_argument(
        "--runtime", action="store_true", help="write our runtime and its glue; needs no CONFIG"
    )
    add_output(parser, "DIR")

    parser = commands.add("shift-report", shift_report, json=True)
    parser.add_argument("--archiver", required=True, metavar="URL", help="as http://HOST:17668")
    parser.add_argument("--from", dest="start", required=True, metavar="TIME")
    parser.add_argument("--to", dest="end", default="now", metavar="TIME", help="default now")
    parser.add_argument(
        "--timeout", type=float, default=60.0, metavar="SECONDS", help="for each PV; default 60"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="F.html")

    parser = commands.add("history", history, json=True)
    parser.add_argument("--compare", dest="ids", nargs=2, metavar="ID", help="two sets' ids")
    parser.add_argument("--audit", action="store_true", help="show who wrote what instead")
    parser.add_argument("--limit", type=int, default=20, metavar="N", help="default 20; -1 for all")

    parser = commands.add("init", init, config=None)
    parser.add_argument("matrix", metavar="MATRIX")
    parser.add_argument("y_matrix", nargs="?", metavar="Y_MATRIX", help="if each plane has a file")
    parser.add_argument("--plane", choices=PLANES, help="configure only this plane")
    parser.add_argument("--variable", help="the array to take, if the file holds several")
    for plane in PLANES:
        parser.add_argument(
            f"--{plane}-variable", metavar="VARIABLE", help=f"that of {plane} alone"
        )
    parser.add_argument("--units", help="if the file states none, such as mm/A")
    parser.add_argument("--transpose", action="store_true", help="the file's rows are correctors")
    for what in ("rows", "columns"):
        parser.add_argument(f"--{what}", help=f"with --plane: its {what}, such as 1-160")
    parser.add_argument("--rate", type=float, metavar="HZ", help="the sample rate; default 10000")
    parser.add_argument(
        "--delay", metavar="N", help="in samples, or SLOW,FAST for two arrays; default 9"
    )
    parser.add_argument(
        "--fast",
        action="append",
        help="the fast array's matrix file, or its correctors' numbers, such as 2,5,8-12; "
        "give it twice for x and then y",
    )
    parser.add_argument("--fast-variable", metavar="VARIABLE", help="FAST's array, or X,Y for two")
    for what in ("units", "rows", "columns"):
        parser.add_argument(f"--fast-{what}", metavar=what.upper(), help=f"as --{what}, for FAST")
    parser.add_argument("-o", "--output", type=Path, default=Path("fofb.toml"), metavar="F.toml")
    return commands.run(argv)
