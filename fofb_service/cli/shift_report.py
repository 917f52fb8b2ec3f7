"""`fofb shift-report`."""

from ..errors import FofbError
from ..files import replacing
from ..report.shift import (
    Archive,
    Period,
    gather,
    hand_over_facts,
    render_shift,
    summary,
    write_trip_pages,
)
from .common import Arguments, check_output, config_of, files_named_in, show


def write_shift_report(arguments: Arguments) -> None:
    config, output = config_of(arguments), arguments.output
    if not (output or arguments.json):
        raise FofbError("give -o F.html for the page, --json for its figures, or both")
    if output:
        check_output(output, arguments.config, *files_named_in(config))
    period = Period.parse(arguments.start, arguments.end, config.reload.timezone)
    shift = gather(config, Archive(arguments.archiver, config.prefix, arguments.timeout), period)
    if output:
        check_output(output, *shift.post_mortems)
        page = render_shift(shift, write_trip_pages(shift.post_mortems, output))
        with replacing(output) as file:
            file.write(page.encode(errors="replace"))
    facts = hand_over_facts(shift.hand_over, period) | summary(shift)
    lines = [f"{what}: {fact}" for what, fact in facts.items()]
    show(arguments, shift.figures(), [*lines, f"wrote {output}"])
