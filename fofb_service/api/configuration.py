"""Writes a notebook's designs as a configuration that the service runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..config import FullTuning
from ..config.machine import MachineKeys
from ..config.values import format_in_order
from ..config.write import PROTECTIONS, toml_value
from ..errors import FofbError
from ..files import replacing
from .machine import Machine

_DEVICE_KEYS = ("rows", "columns", "bpms", "slow", "fast")
HEAD = """\
# Written by `Gains.write_config`. Relative paths start at this file's folder. As it stands it runs
# with the emulator: docs/tutorials/new-machine.md says what a ring needs besides.
sample_rate_hz = {sample_rate_hz!r}
"""


def write_config(path: Path, designs: Sequence[tuple[Machine, FullTuning]]) -> None:
    """Write the configuration, and beside it a .npy file for each array that was in memory.

    No existing file is replaced.
    """
    machines = [machine for machine, _ in designs]
    if not all(machine._has_plane for machine in machines):
        raise FofbError('a configuration names its planes: give Machine plane="x" or plane="y"')
    if len({machine._plane for machine in machines}) < len(machines):
        raise FofbError(f"both gains are for plane {machines[0]._plane}")
    if len(rates := {machine._machine.dynamics.sample_rate_hz for machine in machines}) > 1:
        raise FofbError("the planes have different sample rates")
    text, arrays = HEAD.format(sample_rate_hz=rates.pop()), {}
    for machine, tuning in sorted(designs, key=lambda design: design[0]._plane):
        keys = machine._table.model_dump(
            include=set(MachineKeys.model_fields), exclude_defaults=True
        )
        for key, matrix in machine._arrays.items():
            keys[key]["file"] = file = path.with_name(f"{path.stem}-{machine._plane}-{key}.npy")
            arrays[file] = matrix.values
        keys |= tuning.model_dump(exclude_defaults=True)
        lines = [
            f"{key} = {toml_value(_as_typed(key, v, path.parent))}\n" for key, v in keys.items()
        ]
        text += f"\n[planes.{machine._plane}]\n{''.join(lines)}{PROTECTIONS}"
    if taken := next((file for file in (path, *arrays) if file.exists()), None):
        raise FofbError(f"{taken} exists already: choose another name")
    for file, values in arrays.items():
        with replacing(file) as written:
            np.save(written, values)
    with replacing(path) as written:
        written.write(text.encode())


def _as_typed(key: str, value: Any, folder: Path) -> object:
    """Return a key's value as a user would type it.

    Paths start at `folder`, and devices' numbers are ranges.
    """
    if isinstance(value, dict):
        return {name: _as_typed(name, item, folder) for name, item in value.items()}
    if isinstance(value, Path):
        is_beside = value.absolute().is_relative_to(folder.absolute())
        return str(value.absolute().relative_to(folder.absolute()) if is_beside else value)
    return format_in_order(value) if isinstance(value, tuple) and key in _DEVICE_KEYS else value
