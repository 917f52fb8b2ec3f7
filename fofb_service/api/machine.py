"""Defines the public `Machine`, which describes one plane of a ring to a notebook."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..config import PLANES, Config, Plane, PlaneConfig, Source
from ..config.machine import MachineKeys
from ..errors import FofbError
from ..formats import Matrix
from ..formats.limits import check_size
from ..formats.matrices.planes import find_stacking
from ..machine import load_machine, matrices_in
from ..machine.sources import choose
from .arguments import checked, naming_arguments, real_array

Devices = str | Sequence[int] | NDArray[np.integer] | None


class Machine:
    """A machine is one plane of a ring: its response matrix, its devices and its dynamics.

    `response` is an array of BPMs x correctors, a matrix file, or a built-in ring such as
    "model:diamond". An array needs `units`, and its masked elements count as NaN. `plane` picks
    from a file that has both; without it that is y, with a warning. The other arguments are the
    keys of a plane's table in the configuration, or of its `response`, and `keys` takes the rest of
    those that describe the ring. Devices are numbered from 1, as they are there.

    `dispersion` may also be an array: each BPM's move for a rise of the RF frequency, in µm/Hz.
    """

    def __init__(
        self,
        response: ArrayLike | str | os.PathLike[str],
        *,
        delay_samples: float | Mapping[str, float],
        slow_corrector_hz: float,
        fast_corrector_hz: float | None = None,
        sample_rate_hz: float = 10_000.0,
        plane: Literal["x", "y"] | None = None,
        units: str | None = None,
        variable: str | None = None,
        transpose: bool = False,
        rows: Devices = None,
        columns: Devices = None,
        bpms: Devices = None,
        slow: Devices = None,
        fast: Devices = None,
        matrix_error: float = 0.0,
        gain_error: float = 0.0,
        **keys: object,
    ) -> None:
        if plane not in (*PLANES, None):
            raise FofbError(f'plane must be "x" or "y", not {plane!r}')
        self._plane: Plane = plane or "y"
        self._has_plane = plane is not None
        self._arrays: dict[str, Matrix] = {}
        """The matrices that were given as arrays, by their keys. In the table, such a key's file is
        only a name for messages."""
        source = self._file(response, units) | {"units": units, "variable": variable}
        source |= {"transpose": transpose, "rows": rows, "columns": columns}
        keys |= {"response": checked(Source, source)}
        if isinstance(dispersion := keys.get("dispersion"), list | tuple | np.ndarray):
            values = real_array(dispersion, "dispersion", (1,), "one real number for each BPM")
            keys["dispersion"] = self._keep("dispersion", values[:, None]) | {"units": "um/Hz"}
        keys |= {"delay_samples": delay_samples, "bpms": bpms, "slow": slow, "fast": fast}
        keys |= {"slow_corrector_hz": slow_corrector_hz, "fast_corrector_hz": fast_corrector_hz}
        keys |= {"matrix_error": matrix_error, "gain_error": gain_error}
        with naming_arguments():
            checked(MachineKeys, keys)
            # A plane's table also needs a tuning, which `design_gains` replaces.
            self._table = checked(PlaneConfig, keys | {"bandwidth_hz": 1, "slow_bandwidth_hz": 1})
            planes = {self._plane: self._table}
            config = checked(Config, {"sample_rate_hz": sample_rate_hz, "planes": planes})
            self._machine = load_machine(
                self._plane,
                self._table,
                config.sample_rate_hz,
                for_hardware=True,
                arrays=self._arrays,
            )
        if plane is None and rows is None and self._could_be_x():
            cause = f"{self._machine.origin} has both planes, and y is taken"
            warnings.warn(f'{cause}: give plane="x" or plane="y"', stacklevel=2)

    @property
    def response(self) -> NDArray[np.float64]:
        """Return a copy of the matrix, as BPMs x correctors in mm/A."""
        return np.array(self._machine.response, np.float64)

    def __repr__(self) -> str:
        machine = self._machine
        return "<Machine of {} BPMs and {} correctors, from {}>".format(
            *machine.shape, machine.origin
        )

    def _file(self, response: object, units: str | None) -> dict[str, object]:
        if isinstance(response, str | os.PathLike):
            return {"file": os.fspath(response)}
        values = real_array(response, "response", (2,), "real BPMs x correctors")
        if units is None:
            raise FofbError('an array needs its units, such as units="mm/A" or units="m/rad"')
        return self._keep("response", values, masked=np.ma.isMaskedArray(response))

    def _keep(
        self, key: str, values: NDArray[np.generic], masked: bool = False
    ) -> dict[str, object]:
        check_size(*values.shape)
        self._arrays[key] = Matrix.of(values)
        return {"file": Path("the array, with NaN where it is masked" if masked else "the array")}

    def _could_be_x(self) -> bool:
        source = self._table.response
        matrices = {"matrix": array} if (array := self._arrays.get("response")) else None
        matrices = matrices or matrices_in(source.file, source.variable)
        x, y = (choose(matrices, plane, source.variable) for plane in PLANES)
        if x is None or x != y:
            return x is not None
        stacking = find_stacking(matrices[x].transposed() if source.transpose else matrices[x])
        return bool(stacking and stacking.sure)
