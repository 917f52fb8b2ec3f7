"""`fofb shift-report`."""

from ..errors import FofbError
from ..files import replacing
from ..report.shift import Archive, Period, gather, render_shift, summary
from .common import Arguments, check_output, config_of, show


def write_shift_report(arguments: Arguments) -> None:
    config, output = config_of(arguments), arguments.output
    if not (output or arguments.json):
        raise FofbError("give -o F.html for the page, --json for its figures, or both")
    if output:
        check_output(output, arguments.config)
    period = Period.parse(arguments.start, arguments.end, config.reload.timezone)
    shift = gather(config, Archive(arguments.archiver, config.prefix, arguments.timeout), period)
    if output:
        page = render_shift(shift)
        with replacing(output) as file:
            file.write(page.encode(errors="replace"))
    lines = [f"{what}: {fact}" for what, fact in summary(shift).items()]
    show(arguments, shift.figures(), [*lines, f"wrote {output}"])
