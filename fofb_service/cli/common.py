"""The parts that every command shares: --set, --json, and one clear message for a mistake."""

import argparse
import inspect
import io
import json
import logging
import os
import re
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..config import Config, load_config
from ..errors import FofbError
from ..formats.names import printable

Arguments = argparse.Namespace
Handler = Callable[[Arguments], int | None]


class _ParagraphFormatter(argparse.HelpFormatter):
    """This formatter keeps a description's paragraphs and list items, which argparse would join."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        def fill(item: str) -> str:
            hanging = indent + "  " * item.startswith("- ")
            return textwrap.fill(
                " ".join(item.split()),
                width,
                initial_indent=indent,
                subsequent_indent=hanging,
                break_on_hyphens=False,
            )

        paragraphs = (re.split(r"\n(?=- )", paragraph) for paragraph in text.split("\n\n"))
        return "\n\n".join("\n".join(map(fill, items)) for items in paragraphs)


class Commands:
    """This class holds one program's commands, for the command line and for the reference page."""

    def __init__(self, program: str, description: str) -> None:
        self.program, self.description = program, description
        self.parsers: dict[str, argparse.ArgumentParser] = {}
        """Each command's parser, by the command's name."""
        self._parser = argparse.ArgumentParser(program, description=description)
        self._parser.add_argument("--version", action="version", version=version("fofb-service"))
        self._commands = self._parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        self, name: str, handler: Handler, config: str | None = "required", json: bool = False
    ) -> argparse.ArgumentParser:
        """Add a command, and return its parser.

        The handler's docstring is the command's description, in `--help` and in the manual. Its
        first paragraph is the summary. `config` is "required", "optional" or None.
        """
        description = inspect.cleandoc(handler.__doc__ or "")
        self.parsers[name] = parser = self._commands.add_parser(
            name,
            help=description.split("\n\n")[0],
            description=description,
            formatter_class=_ParagraphFormatter,
        )
        parser.set_defaults(handler=handler)
        if config:
            count = "?" if config == "optional" else None
            parser.add_argument(
                "config", type=Path, nargs=count, metavar="CONFIG", help="the configuration file"
            )
            parser.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override a key of the configuration, as in `planes.y.mu=2`; may be repeated",
            )
        if json:
            parser.add_argument(
                "--json", action="store_true", help="print the results as one JSON object"
            )
        return parser

    def run(self, argv: list[str] | None = None) -> int:
        if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a name's letters, or µ
            sys.stdout.reconfigure(errors="backslashreplace")
        arguments = self._parser.parse_args(argv)
        logging.basicConfig(format=f"{self._parser.prog}: %(message)s")
        try:
            return arguments.handler(arguments) or 0
        except FofbError as error:
            print(f"{self._parser.prog}: {_for_terminal(str(error))}", file=sys.stderr)
            return 2
        except MemoryError:
            print(f"{self._parser.prog}: this needs more memory than it may have", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


def _for_terminal(*texts: str) -> str:
    return "\n".join(printable(line) for text in texts for line in text.split("\n"))


def config_of(arguments: Arguments) -> Config:
    return load_config(arguments.config, arguments.set)


def add_output(
    parser: argparse.ArgumentParser, metavar: str, help: str, required: bool = True
) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, metavar=metavar, help=help)


def files_named_in(config: Config) -> Iterator[Path]:
    """Yield every path in a configuration, such as its matrices and its recordings."""
    tables = [config.model_dump()]
    while tables:
        for value in tables.pop().values():
            if isinstance(value, dict):
                tables.append(value)
            elif isinstance(value, Path):
                yield value


def check_output(output: Path, *inputs: Path | str) -> None:
    for source in map(Path, inputs):
        if output.exists() and source.exists() and output.samefile(source):
            raise FofbError(f"{output} is an input of this command: choose another output")


def show(arguments: Arguments, results: Mapping[Any, Any], lines: list[str]) -> None:
    print(json.dumps(results, allow_nan=False) if arguments.json else _for_terminal(*lines))
