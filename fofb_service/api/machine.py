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

    The arguments are the configuration's keys for a plane, or for its `response`, and have the same
    units. BPMs and correctors are numbered from 1, as they are in the configuration. Give a set of
    them as a sequence of numbers, or as a string such as `"1-5,9"`.

    Arguments:
        response: The response matrix. It is an array of BPMs × correctors, the path of a matrix
            file, or a built-in ring such as `"model:diamond"`. The masked elements of a masked
            array count as NaN.
        delay_samples: The loop's delay in samples, beyond the one sample for which each output is
            held. Give one number, or `{"slow": a, "fast": b}`.
        slow_corrector_hz: The first-order bandwidth of the slow correctors, or of the only array.
        fast_corrector_hz: The first-order bandwidth of the fast correctors. A machine with a fast
            array needs it.
        sample_rate_hz: The loop's sample rate.
        plane: The plane to take from a file that holds both. Without it, such a file gives plane y,
            with a warning.
        units: The matrix's units, such as `"mm/A"`. An array needs them, and so does a file that
            states none.
        variable: The variable to read, if the file holds several.
        transpose: True if the matrix's rows are the correctors.
        rows: The rows that are this plane's BPMs. By default all rows are.
        columns: The columns that are this plane's correctors. By default all columns are.
        bpms: The BPMs that the loop controls. By default it controls all of them.
        slow: The correctors of the slow array. By default they are all that are not fast.
        fast: The correctors of the fast array. By default they are those of `fast_response` or of
            the built-in ring, and otherwise there is no fast array.
        matrix_error: The uncertainty of the matrix, as a fraction of its Frobenius norm.
        gain_error: The RMS uncertainty of the correctors' gains, as a fraction.
        keys: Any other key of a plane that describes the ring, such as `fast_response`. Here
            `dispersion` may also be an array of each BPM's move for a rise of the RF frequency, in
            µm/Hz.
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
        """This property is a copy of the response matrix, as BPMs × correctors in mm/A."""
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
