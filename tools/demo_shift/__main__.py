"""Play a shift of about a minute on loopback, archive it, and write its report into a folder."""

import argparse
import json
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from datetime import UTC, datetime
from pathlib import Path

from caproto.threading.client import Context

from fofb_service.cli.fofb import main as fofb
from fofb_service.config import load_config
from ioc.demo import DEMO_CONFIG, LOOPBACK, LOOPBACK_ENVIRONMENT, child, free_port
from ioc.site_files import site_files

from .appliance import Appliance
from .engine import Channel
from .script import OVERRIDES, Operator, play, serve_beam_current


@contextmanager
def _on_loopback() -> Iterator[str]:
    """Point EPICS at two ports of its own: the beam current's, and the IOC's, which is yielded."""
    ioc_port, beam_port = (str(free_port(0)) for _ in range(2))
    for name in [name for name in os.environ if name.startswith("EPICS_")]:
        del os.environ[name]
    with socket.socket(type=socket.SOCK_DGRAM) as repeater:  # caproto complains without one
        repeater.bind((LOOPBACK, 0))
        repeater_port = str(repeater.getsockname()[1])
        os.environ.update(
            LOOPBACK_ENVIRONMENT,
            EPICS_CA_ADDR_LIST=f"{LOOPBACK}:{ioc_port} {LOOPBACK}:{beam_port}",
            EPICS_CA_SERVER_PORT=beam_port,
            EPICS_CA_REPEATER_PORT=repeater_port,
            EPICS_CAS_BEACON_PORT=repeater_port,
        )
        yield ioc_port


def main() -> int:
    parser = argparse.ArgumentParser("python -m tools.demo_shift", description=__doc__)
    parser.add_argument("folder", type=Path, help="for the page, its figures and its sources")
    parser.add_argument("--config", type=Path, default=DEMO_CONFIG, help="of an emulated ring")
    parser.add_argument("--stream-port", type=int, default=free_port(0))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        ioc_port = stack.enter_context(_on_loopback())
        state = stack.enter_context(tempfile.TemporaryDirectory(prefix="fofb-shift-"))
        overrides = [
            f"state_dir={json.dumps(state)}",
            f"dsp={{window={json.dumps(f'{state}/window')}}}",
            f'stream.host="{LOOPBACK}"',
            f"stream.port={arguments.stream_port}",
            *OVERRIDES,
        ]
        config = load_config(arguments.config, overrides)
        settings = [str(arguments.config), *(f"--set={override}" for override in overrides)]
        serve_beam_current()
        context = Context()
        requests = json.loads(site_files(config)["archive.json"])
        channels = {request["pv"]: Channel(context, request) for request in requests}
        stack.enter_context(child("fofb_service", "emulate", *settings))
        operator = Operator(context, config.prefix)
        port = {"EPICS_CA_SERVER_PORT": ioc_port}
        play(operator, lambda: stack.enter_context(child("ioc", "run", *settings, **port)))

        events = {pv: list(channel.events) for pv, channel in channels.items()}
        appliance = stack.enter_context(Appliance(events))
        start, end = (
            datetime.fromtimestamp(operator.log[what], UTC).isoformat()
            for what in ("the shift starts", "the shift ends")
        )
        (arguments.folder / "script.json").write_text(json.dumps(operator.log, indent=1))
        (arguments.folder / "samples.json").write_text(json.dumps(events))
        page = arguments.folder / "shift.html"
        options = [f"--archiver={appliance.url}", f"--from={start}", f"--to={end}", f"-o{page}"]
        with (arguments.folder / "shift.json").open("w") as file, redirect_stdout(file):
            status = fofb(["shift-report", *settings, *options, "--json"])
    if not status:
        print(f"Open {page.absolute().as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(main())
