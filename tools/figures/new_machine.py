"""The peak of S that docs/tutorials/new-machine.md expects of `fofb init`."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rig import fofb

from . import Figure

PAGES = ["tutorials/new-machine.md"]


def figures(quick: bool) -> Iterator[Figure]:
    part = ["--rows=1-12", "--columns=1-12"] * quick
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "fofb.toml"
        fofb("init", "model:diamond", "--plane=y", *part, "-o", config).check_returncode()
        peak_db = json.loads(fofb("analyse", config, "--json").stdout)["y"]["peak_db"]
    yield Figure("peak of S {:.2f} dB", peak_db)
