"""`fofb report` on a measurement's file."""

from ..errors import FofbError
from ..files import replacing
from ..measure import read_measurement
from ..report import render_page
from ..report.measurement import measurement_section
from .common import Arguments, check_output

INTRODUCTION = (
    "What the service found from its stream's BPM and corrector values, beside what it had "
    "believed until then: the model."
)


def write_measurement_report(arguments: Arguments) -> None:
    path = arguments.config
    if arguments.set or arguments.seconds is not None:
        raise FofbError(f"{path} is a measurement, so --set and --seconds do not apply")
    check_output(arguments.output, path)
    section = measurement_section(*read_measurement(path), path.name)
    page = render_page(f"Orbit feedback measurement: {path.name}", INTRODUCTION, [section])
    with replacing(arguments.output) as file:
        file.write(page.encode(errors="replace"))
    print(f"wrote {arguments.output}")
