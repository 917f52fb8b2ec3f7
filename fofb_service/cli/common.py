"""The parts that every command shares: --set, --json, and one clear message for a mistake."""

import argparse
import io
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..config import Config, load_config
from ..errors import FofbError
from ..formats.names import printable

Arguments = argparse.Namespace
Handler = Callable[[Arguments], int | None]


class Commands:
    def __init__(self, program: str, description: str) -> None:
        self._parser = argparse.ArgumentParser(program, description=description)
        self._parser.add_argument("--version", action="version", version=version("fofb-service"))
        self._commands = self._parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        self, name: str, handler: Handler, config: str | None = "required", json: bool = False
    ) -> argparse.ArgumentParser:
        """The handler's docstring is the help. `config` is "required", "optional" or None."""
        summary = (handler.__doc__ or "").split("\n")[0]
        parser = self._commands.add_parser(name, help=summary, description=handler.__doc__)
        parser.set_defaults(handler=handler)
        if config:
            count = "?" if config == "optional" else None
            parser.add_argument("config", type=Path, nargs=count, metavar="CONFIG")
            parser.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override a key of the configuration, such as planes.y.mu=2",
            )
        if json:
            parser.add_argument("--json", action="store_true", help="print one JSON object")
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


def add_output(parser: argparse.ArgumentParser, metavar: str) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar=metavar)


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
