"""Follows a tutorial as its reader would, in a shell that has a network of its own.

The shell's network has only loopback, so the page's default ports are free, and no search leaves.
The page's fenced blocks are taken in order:

- An `sh` block is typed into the shell, and none of its commands may fail.
- A `text` block is what the commands before it must print. A block of nothing but `get` commands is
  typed again until it does, where the reader is told to wait a little.
- A `toml` block has new values for keys of fofb.toml.
"""

import os
import re
import subprocess
import sys
import time

from rig import PATIENCE_S, need_a_namespace
from rings import ROOT

ISOLATED = "unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc"
"""When this command is killed, so is everything that the tutorial has started."""
PREPARE = """
ip link set lo up
# The tests' own installation serves, and is not to be made again while they run.
make() { command make --old-file=.venv/.has-service --old-file=.venv/.has-panel "$@"; }
set -e
"""
OWN_TERMINAL = {"make demo\n": "demo.log", "make panel\n": "panel.log"}
"""These commands run until they are stopped, and print to these files."""
END = "the block has ended"
SCATTER = 0.25
"""A printed number with a decimal point may differ by this share, as the beam moves at random."""
DECIMAL = r"(\d+\.\d+)"


def shows(output, expected):
    """Return whether the output has the expected lines in their order.

    Spacing is free, `...` stands for any text, and a line that is indented by over eight spaces
    continues the one before it.
    """
    lines = iter(output.splitlines())
    wanted = re.sub(r"\n {9,}", " ", expected).splitlines()
    return all(any(_agrees(line, each) for line in lines) for each in wanted)


def _agrees(line, expected):
    parts = re.split(DECIMAL, expected.strip())
    words = [re.sub(r"(\\ )+", r"\\s+", re.escape(part)) for part in parts[::2]]
    pattern = r"(\d+\.?\d*)".join(words).replace(r"\.\.\.", ".*")
    found = re.fullmatch(pattern, line.strip())
    return bool(found) and all(
        abs(float(got) - float(stated)) <= SCATTER * float(stated)
        for got, stated in zip(found.groups(), parts[1::2], strict=True)
    )


class Reader:
    """A shell at the top of a stand-in for a clone, which has only the Makefile and `.venv`."""

    def __init__(self, folder):
        need_a_namespace(ISOLATED, "true")
        self.folder = folder
        (folder / "Makefile").symlink_to(ROOT / "Makefile")
        (folder / ".venv").symlink_to(sys.prefix)
        # The page must set the EPICS variables itself, and `make` must not act as a sub-make.
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("EPICS", "MAKE", "VENV"))}
        self._shell = subprocess.Popen(
            [*ISOLATED, "bash"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=folder,
            env=kept | {"QT_QPA_PLATFORM": "offscreen", "TMPDIR": str(folder)},
        )
        self.type(PREPARE)

    def close(self):
        self._shell.kill()
        self._shell.communicate()

    def type(self, commands):
        """Run the commands, and return what they printed."""
        self._shell.stdin.write(f"{commands}\necho '{END}'\n")
        self._shell.stdin.flush()
        output = ""
        while not output.endswith(f"{END}\n"):
            line = self._shell.stdout.readline()
            assert line, f"a command failed:\n{commands}\n{output}"
            output += line
        output = output.removesuffix(f"{END}\n")
        print(commands, output, sep="")
        assert "ErrorResponse" not in output  # a refusal, after which caproto-put exits with 0
        return output

    def follow(self, name):
        """Take every step of a page, and return all that the shell printed."""
        page = (ROOT / "docs" / "tutorials" / name).read_text()
        printed, look_again = [], None
        for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page):
            if language == "sh":
                output, look_again = self._run(block)
                printed.append(output)
            elif language == "toml":
                self._edit(block)
            else:
                assert language == "text"
                deadline = time.monotonic() + PATIENCE_S
                while not shows(printed[-1], block):
                    assert look_again and time.monotonic() < deadline, (
                        f"{printed[-1]}lacks\n{block}"
                    )
                    time.sleep(1)
                    printed[-1] = look_again()
        return "".join(printed)

    def _run(self, block):
        """Return the block's output, and a function that gives it afresh if that does no harm."""
        if log := OWN_TERMINAL.get(block):
            self.type(f"touch {log}; {block.strip()} > {log} 2>&1 &")
            return "", (self.folder / log).read_text
        only_reads = all(line.startswith("get ") for line in block.splitlines())
        return self.type(block), (lambda: self.type(block)) if only_reads else None

    def _edit(self, block):
        (path,) = self.folder.glob("build/*/fofb.toml")
        text = path.read_text()
        for line in block.splitlines():
            text, count = re.subn(rf"(?m)^{line.split()[0]} = .*", line, text)
            assert count, f"fofb.toml has no line to change for {line}"
        path.write_text(text)
