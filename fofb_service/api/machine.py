"""`Machine` as a notebook sees it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..config import PLANES, Config, PlaneConfig, Source
from ..config.machine import MachineKeys
from ..errors import FofbError
from ..formats import Matrix
from ..formats.matrices.matrix import check_size
from ..machine import load_machine
from ..machine.sources import InMemory
from .arguments import checked, real_array

Devices = str | Sequence[int] | NDArray[np.integer] | None


class Machine:
    """One plane of a ring: its response matrix, its devices and its dynamics.

    `response` is an array of BPMs x correctors, a matrix file, or a built-in ring such as
    "model:diamond". An array needs `units`. `plane` picks from a file that has both. The other
    arguments are the keys of a plane's table in the configuration, and `keys` takes the rest of
    those that describe the ring. Devices are numbered from 1, as they are there.
    """

    def __init__(
        self,
        response: ArrayLike | str | os.PathLike[str],
        *,
        delay_samples: float,
        slow_corrector_hz: float,
        fast_corrector_hz: float | None = None,
        sample_rate_hz: float = 10_000.0,
        plane: Literal["x", "y"] = "y",
        units: str | None = None,
        variable: str | None = None,
        bpms: Devices = None,
        slow: Devices = None,
        fast: Devices = None,
        matrix_error: float = 0.0,
        gain_error: float = 0.0,
        **keys: object,
    ) -> None:
        if plane not in PLANES:
            raise FofbError(f'plane must be "x" or "y", not {plane!r}')
        keys |= {"response": _source(response, units, variable), "delay_samples": delay_samples}
        keys |= {"slow_corrector_hz": slow_corrector_hz, "fast_corrector_hz": fast_corrector_hz}
        keys |= {"bpms": bpms, "slow": slow, "fast": fast}
        checked(
            MachineKeys, keys := keys | {"matrix_error": matrix_error, "gain_error": gain_error}
        )
        # A plane's table also needs a tuning, which `design_gains` replaces.
        table = checked(PlaneConfig, keys | {"bandwidth_hz": 1, "slow_bandwidth_hz": 1})
        config = checked(Config, {"sample_rate_hz": sample_rate_hz, "planes": {plane: table}})
        self._plane, self._table = plane, table
        self._machine = load_machine(plane, table, config.sample_rate_hz, for_hardware=True)

    @property
    def response(self) -> NDArray[np.float64]:
        """A copy of the matrix, as BPMs x correctors in mm/A."""
        return np.array(self._machine.response, np.float64)

    def __repr__(self) -> str:
        machine = self._machine
        return "<Machine of {} BPMs and {} correctors, from {}>".format(
            *machine.shape, machine.origin
        )


def _source(
    response: ArrayLike | str | os.PathLike[str], units: str | None, variable: str | None
) -> Source:
    if isinstance(response, str | os.PathLike):
        return checked(Source, {"file": os.fspath(response), "units": units, "variable": variable})
    values = real_array(response, "response", (2,), "real BPMs x correctors")
    check_size(*values.shape)
    if units is None:
        raise FofbError('an array needs its units, such as units="mm/A" or units="m/rad"')
    array = InMemory("the array")
    array.matrix = Matrix.of(values)
    return checked(Source, {"file": Path(), "units": units}).model_copy(update={"file": array})
