"""This module makes the page of the causes of a stop, from the table of stops."""

from collections.abc import Iterator

from fofb_service.dsp.advice import StopCause
from fofb_service.dsp.stops import STOP_CAUSES

from .alarms import with_code
from .markdown import link_to_heading, table, wrapped

INTRODUCTION = """# The causes of a stop

This page lists everything that can stop the loop without an operator's command. For each cause, it
gives the likely reasons, the signs by which you can tell them apart, and the steps that bring the
loop back. `TRIP:ADVICE`, the alarms' guidance and the trip's page give the same advice.

Read `TRIP:CAUSE`, find the reason that fits, and take its steps in order.
[How to recover from a trip](../how-to/recover-from-a-trip.md) has the whole procedure, and
[how the beam is protected](../explanations/protection.md) has the rules by which the loop trips.

- The PVs are those of the plane that stopped, so `RESET` stands for a name such as `FOFB:Y:RESET`.
  To *press* a PV is to write 1 to it.
- The *named* BPM or corrector is the one in `TRIP:DEVICE:NAME`.
- An output's *clip* is the largest current that the loop may ask for, `output_limit_amps`.
- The *trip's page* is the HTML page that `fofb report` draws from the file in `POSTMORTEM`."""


def _section(cause: StopCause) -> Iterator[str]:
    yield f"## {cause.title}"
    yield wrapped(
        f"`TRIP:CAUSE` reads `{cause.name}`, and the IOC raises `{cause.alarm}`. "
        + with_code(cause.first_check())
    )
    for number, reason in enumerate(cause.reasons, 1):
        label = f"Reason {number}: " * (len(cause.reasons) > 1)
        yield wrapped(label + with_code(f"{reason.what} {reason.sign}"))
        steps = (with_code(step.describe(cause.some_device)) for step in reason.steps)
        yield "\n".join(
            wrapped(f"{step[0].upper()}{step[1:]}.", f"{place}. ")
            for place, step in enumerate(steps, 1)
        )


def page() -> Iterator[str]:
    causes = STOP_CAUSES.values()
    yield INTRODUCTION
    yield table(
        ["`TRIP:CAUSE`", "What happened"],
        [(f"`{cause.name}`", link_to_heading(cause.title)) for cause in causes],
    )
    for cause in causes:
        yield from _section(cause)
