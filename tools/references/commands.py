"""This module makes the page of commands, from the parsers of `fofb` and `fofb-ioc`.

It lays out each usage itself, because argparse's layout depends on the width of the terminal and
on the version of Python.
"""

import argparse
from collections.abc import Iterator

import fofb_service.cli.fofb
import ioc.cli

from .markdown import WIDTH, UndescribedError, fenced, link_to_heading, prose, table, wrapped

INTRODUCTION = """# Commands

The package installs two programs. [`fofb`](#fofb) designs, checks and emulates the feedback, and
[`fofb-ioc`](#fofb-ioc) runs it. This page has the text that each command prints for `--help`. Each
program prints its release for `--version`. The [glossary](glossary.md) defines the terms.

These rules hold for every command:

- CONFIG is a [configuration file](configuration.md). A command that takes CONFIG also takes
  `--set KEY=VALUE`, as often as you need, to override a key of that file.
- With `--json`, a command prints one JSON object on standard output, and nothing else. Results
  that belong to a plane are under the key `x` or `y`.
- After a mistake in its input, a command prints one message and exits with status 2. It leaves any
  existing output file as it was."""

GUIDES = {
    "fofb inspect": "[the matrix files that can be read](matrices.md)",
    "fofb init": "[how to commission a new machine](../tutorials/new-machine.md), "
    "[how to describe two arrays](../how-to/describe-two-arrays.md) and "
    "[how the first tuning is chosen](../explanations/first-tuning.md)",
    "fofb design": "[how to commission a new machine](../tutorials/new-machine.md) and "
    "[the format of the gain file](files.md)",
    "fofb analyse": "[the gate](../explanations/gate.md), "
    "[how to make a design fit the card](../how-to/fit-the-card.md) and "
    "[the format of a measurement](measurement-file.md)",
    "fofb report": "[how to compare designs](../how-to/compare-designs.md), "
    "[how to measure the ring](../how-to/measure-the-ring.md) and "
    "[how to read a trip's page](../how-to/recover-from-a-trip.md#a-trips-page)",
    "fofb simulate": "[how to simulate a design](../how-to/simulate-a-design.md), "
    "[how to play your own recording](../how-to/simulate-a-design.md#your-own-disturbance) and "
    "[the emulator](../explanations/emulator.md)",
    "fofb tune": "[how to tune from a recording](../how-to/tune-the-loop.md#from-a-recording)",
    "fofb export": "[how to export the runtime](../how-to/export-the-runtime.md) and "
    "[how to export fixed gains](../how-to/export-fixed-gains.md)",
    "fofb shift-report": "[how to report on a shift](../how-to/report-on-a-shift.md)",
    "fofb replay": "[the recordings that can be read](recordings.md) and "
    "[the controller](../explanations/controller.md)",
    "fofb spectra": "[the recordings that can be read](recordings.md) and "
    "[how the spectra are computed](../explanations/spectra.md)",
    "fofb history": "[how to change the gains](../how-to/change-the-gains.md) and "
    "[what the store keeps](files.md)",
    "fofb emulate": "[how to commission a new machine](../tutorials/new-machine.md) and "
    "[the emulator](../explanations/emulator.md)",
    "fofb rehearse": "[how to rehearse a fault](../how-to/rehearse-a-fault.md)",
    "fofb-ioc demo": "[the first tutorial](../tutorials/first-loop.md)",
    "fofb-ioc run": "[how to deploy the service](../how-to/deploy.md)",
    "fofb-ioc monitor": "[when to run monitor-only IOCs]"
    "(../explanations/performance.md#diamond-ii) and "
    "[how to deploy one](../how-to/deploy.md#run-a-monitor-only-ioc)",
    "fofb-ioc reload": "[how to reload the gains](../how-to/reload-the-gains.md)",
    "fofb-ioc hand-over": "[how to work with a slow orbit feedback]"
    "(../how-to/work-with-a-slow-feedback.md)",
    "fofb-ioc generate": "[how to deploy the site files](../how-to/deploy.md#site-files)",
    "fofb-ioc panel": "[how to use the panel](../how-to/use-the-panel.md)",
}
"""These are the pages to which each command's entry links."""


def _values(action: argparse.Action) -> str:
    """Return the placeholder for an argument's values, such as `HZ` or `{x,y}`."""
    if action.choices:
        return "{" + ",".join(action.choices) + "}"
    name = str(action.metavar or action.dest.upper())
    return " ".join([name] * (action.nargs if isinstance(action.nargs, int) else 1))


def _in_usage(action: argparse.Action) -> str:
    if action.option_strings:
        words = f"{action.option_strings[0]} {_values(action)}".strip()
        return words if action.required else f"[{words}]"
    return {"?": "[{}]", "*": "[{} ...]"}.get(str(action.nargs), "{}").format(_values(action))


def _usage(command: str, actions: list[argparse.Action]) -> str:
    lines = [command]
    for words in map(_in_usage, actions):
        if len(f"{lines[-1]} {words}") > WIDTH:
            lines.append("   ")
        lines[-1] += f" {words}"
    return "\n".join(lines)


def _row(command: str, action: argparse.Action) -> tuple[str, str]:
    if not action.help:
        raise UndescribedError(f"{command}: the argument {_in_usage(action)} has no help")
    if action.option_strings:
        name = ", ".join(
            f"`{flag} {_values(action)}".strip() + "`" for flag in action.option_strings
        )
    else:
        name = ", ".join(f"`{value}`" for value in action.choices or [_values(action)])
    meaning = action.help % {"default": action.default}
    return name, f"{meaning[0].upper()}{meaning[1:]}."


def entry(command: str, parser: argparse.ArgumentParser) -> Iterator[str]:
    """Yield one command's section. Raises UndescribedError if any of its texts is missing."""
    if not parser.description:
        raise UndescribedError(f"{command}: its handler has no docstring")
    if command not in GUIDES:
        raise UndescribedError(f"{command}: add its how-to to GUIDES in {__name__}")
    actions = [action for action in parser._actions if action.dest != "help"]
    actions.sort(key=lambda action: (bool(action.option_strings), action.dest in ("set", "json")))
    yield f"### `{command}`"
    yield fenced("text", _usage(command, actions))
    yield prose(parser.description)
    yield table(["Argument", "Meaning"], [_row(command, action) for action in actions])
    yield wrapped(f"See {GUIDES[command]}.")


def page() -> Iterator[str]:
    yield INTRODUCTION
    for commands in (fofb_service.cli.fofb.build_commands(), ioc.cli.build_commands()):
        parsers = {f"{commands.program} {name}": each for name, each in commands.parsers.items()}
        summaries = [
            (link_to_heading(f"`{command}`"), (parser.description or "").split("\n\n")[0])
            for command, parser in parsers.items()
        ]
        yield f"## `{commands.program}`"
        yield prose(commands.description)
        yield table(["Command", "Purpose"], summaries)
        for command, parser in parsers.items():
            yield from entry(command, parser)
