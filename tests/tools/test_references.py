"""The generated reference describes everything public, and refuses to leave anything out."""

import argparse
import ast
import subprocess
import sys

import pytest

import fofb_service
import ioc.cli
from fofb_service.cli import fofb
from ioc.table import GROUPS
from tools.references import commands, python
from tools.references.markdown import UndescribedError, wrapped

PROGRAMS = fofb.build_commands(), ioc.cli.build_commands()
COMMANDS = [(program, name) for program in PROGRAMS for name in program.parsers]


@pytest.mark.parametrize(
    ("program", "name"), COMMANDS, ids=[f"{each.program} {name}" for each, name in COMMANDS]
)
def test_a_command_and_each_option_are_described_in_its_help_and_on_the_page(program, name, capsys):
    parser = program.parsers[name]
    with pytest.raises(SystemExit, match="0"):
        program.run([name, "--help"])
    printed = capsys.readouterr().out
    entry = "\n".join(commands.entry(f"{program.program} {name}", parser))
    for text in (printed, entry):
        assert " ".join(parser.description.split()) in " ".join(text.split())
    assert printed.count("\n- ") == parser.description.count("\n- ")
    for action in parser._actions[1:]:
        assert action.help and all(f"`{flag}" in entry for flag in action.option_strings)


def test_an_option_or_a_command_without_a_description_is_refused():
    parser = argparse.ArgumentParser(description="Run the service.")
    parser.add_argument("--quietly", action="store_true")
    with pytest.raises(UndescribedError, match=r"--quietly\] has no help"):
        list(commands.entry("fofb-ioc run", parser))
    with pytest.raises(UndescribedError, match="no docstring"):
        list(commands.entry("fofb-ioc run", argparse.ArgumentParser()))
    with pytest.raises(UndescribedError, match="add its how-to"):
        list(commands.entry("fofb-ioc walk", parser))


def test_every_public_name_is_described():
    blocks = list(python.page())
    for name in fofb_service.__all__:
        assert f"## `{name}`" in blocks
    assert "### `Gains.write_config`" in blocks and "### `Machine.response`" in blocks


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("def kick(): ...", "kick has no docstring"),
        ("def kick(um):\n 'Kick the beam.'", "Arguments .* differ in .'um'"),
        ("def kick():\n '''Kick.\n\n Arguments:\n     hz: It has gone.'''", "differ in .'hz'"),
        ("class kick:\n 'A kick.'\n um: float", "Fields .* differ in .'um'"),
        ("class kick:\n 'A kick.'\n def undo(self): ...", "kick.undo has no docstring"),
    ],
)
def test_a_public_name_or_a_part_of_one_without_a_description_is_refused(source, complaint):
    with pytest.raises(UndescribedError, match=complaint):
        list(python.entry("kick", ast.parse(source).body[0], source))


def test_wrapping_breaks_no_link_and_starts_no_list():
    for width in range(80, 100):
        lines = wrapped("x" * width + " by 1 - `the leak`, as [in 2. here](a.md) 3. too").split(
            "\n"
        )
        assert not any(line.startswith(("-", "3.", "leak", "here")) for line in lines)


def test_no_two_groups_of_pvs_have_one_title():
    assert len({group.title for group in GROUPS}) == len(GROUPS)


def test_the_commands_help_needs_neither_the_emulator_nor_the_plots():
    code = "import sys, fofb_service.cli.fofb as f; f.build_commands(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "fofb_service.emulator"} & set(loaded)
