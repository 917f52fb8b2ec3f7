"""`fofb report` on a post-mortem file."""

from ..errors import FofbError
from ..files import replacing
from ..postmortem import read_post_mortem
from ..report.trip import trip_page
from ..report.trip.sections import opening_sentence
from .common import Arguments, check_output


def write_trip_report(arguments: Arguments) -> None:
    path = arguments.config
    record = read_post_mortem(path)
    if arguments.set or arguments.seconds is not None:
        raise FofbError(f"{path} is a post-mortem, so --set and --seconds do not apply")
    check_output(arguments.output, path)
    page = trip_page(record, path.name)
    with replacing(arguments.output) as file:
        file.write(page.encode(errors="replace"))
    print(f"{opening_sentence(record.stop)}\nwrote {arguments.output}")
