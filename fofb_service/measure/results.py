"""Defines the results of measurements, and their file.

docs/reference/measurement-file.md describes the format.
"""

import math
import zipfile
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Complexes, Floats, Mask, decibels
from ..config import Plane
from ..errors import FofbError
from ..files import replacing
from ..machine import SLOW, Dynamics, RingPlane
from ..machine.bandwidths import corrector_bandwidths_hz

FORMAT, FORMAT_VERSION = "fofb measurement", 3
_SINCE_2 = ("gains_id", "peak_db", "each_device")
"""The fields of a response that version 1 lacks. A sensitivity is still of version 1."""
_NAMES = ("bpm_names", "corrector_names")


@dataclass(frozen=True, eq=False)
class Measured:
    time: float
    """The Unix time at which the measurement ended."""
    seconds: float
    added_um: float
    """The RMS motion that it added at the worst BPM."""


@dataclass(frozen=True, eq=False)
class MeasuredResponse(Measured):
    """This class holds a measured response.

    Its matrices are the whole ring's, in mm/A. What was not measured is NaN, except in `machine`.
    """

    machine: RingPlane
    """The best estimate. Columns that were not excited keep their old values."""
    excited: Mask
    error: Floats
    """The standard error of each element of the estimate."""
    uncertainty: float
    """The Frobenius norm of the estimate's error over its own, in the excited columns."""
    unconstrained: Floats
    """The matrix from the data alone, before gains were fitted to the old one."""
    unconstrained_uncertainty: float
    from_data: float
    """The weight of `unconstrained` in the estimate. It is 0 if gains alone explain the data, and
    at most 1."""
    before: Floats
    dynamics_before: Dynamics
    change: float
    """The Frobenius norm of the change from `before` over that matrix's, where both are used."""
    bpm_gains: Floats
    """Each BPM's gain relative to `before`, scaled so that the typical BPM has 1."""
    corrector_gains: Floats
    suspects: str
    gains_id: str = ""
    """The id of the gains that were on the DSP, if all their correctors were excited."""
    peak_db: float = math.nan
    """The peak of S with those gains on `machine`. It is infinite if that loop is unstable."""
    each_device: bool = False
    """Whether each device's own response was looked at. Version 1 took them to be alike."""

    @property
    def corrector_hz(self) -> Floats:
        """Return each corrector's -3 dB bandwidth, or NaN if it is dead or was not excited."""
        live = self.excited & ~self.machine.dead_correctors
        return np.where(live, corrector_bandwidths_hz(self.machine), np.nan)


@dataclass(frozen=True, eq=False)
class MeasuredSensitivity(Measured):
    gains_id: str
    mode: int
    """The number of the measured mode, counted from 1 for the strongest."""
    hz: Floats
    S: Complexes
    """The sensitivity at each of `hz`: the loop's error along the mode, over the reference along
    it."""
    error: Floats
    """The error bar on |S| at each tone. All the bars together hold the truth with 99.7 %
    confidence."""
    model: Complexes

    @property
    def db(self) -> Floats:
        return decibels(self.S)

    @property
    def model_db(self) -> Floats:
        return decibels(self.model)

    @property
    def error_db(self) -> Floats:
        """Return the longer arm of the error bar, which is the lower one, up to 60 dB."""
        return -decibels(np.maximum(1 - self.error / np.maximum(np.abs(self.S), 1e-12), 1e-3))


Measurement = MeasuredResponse | MeasuredSensitivity
_KINDS: dict[str, type[Measurement]] = {
    "response": MeasuredResponse,
    "sensitivity": MeasuredSensitivity,
}


def write_measurement(path: Path, plane: Plane, result: Measurement) -> None:
    kind, version = "sensitivity", 1
    arrays: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(result)}
    if isinstance(result, MeasuredResponse):
        # Only unequal delays need version 3, so an earlier release can read every other response.
        dynamics = result.machine.dynamics, result.dynamics_before
        kind, version = "response", 2 if all(each.shares_delay for each in dynamics) else 3
        machine = arrays.pop("machine").to_arrays()
        # These four are what any reader of matrices looks for.
        arrays |= {plane: machine.pop("response"), "units": "mm/A"}
        arrays |= {name: machine.pop(name) for name in _NAMES}
        arrays |= {f"machine_{name}": value for name, value in machine.items()}
        arrays["dynamics_before"] = result.dynamics_before.to_json()
    with replacing(path) as file:
        np.savez(file, format=FORMAT, format_version=version, kind=kind, plane=plane, **arrays)


def is_measurement(path: Path) -> bool:
    """Return whether the file claims to be a measurement.

    `read_measurement` may still refuse it.
    """
    try:
        with zipfile.ZipFile(path) as archive, archive.open("format.npy") as member:
            return str(np.lib.format.read_array(member, allow_pickle=False)) == FORMAT
    except Exception:  # whoever reads it as something else says what is wrong
        return False


def read_measurement(path: Path) -> tuple[Plane, Measurement]:
    try:
        with path.open("rb") as file:
            if not is_measurement(path):
                raise FofbError(f"{path} is not a measurement's file, or is damaged")
            with np.load(file, allow_pickle=False) as arrays:
                if (version := int(arrays["format_version"])) > FORMAT_VERSION:
                    raise FofbError(f"{path} has format {version}, newer than this release reads")
                return _decode(dict(arrays), path)
    except FofbError:
        raise
    except Exception as error:  # the zip and NumPy readers raise all sorts for a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise FofbError(f"cannot read {path}: {error.strerror}") from error
        raise FofbError(f"{path} is damaged or incomplete ({error!r})") from error


def _decode(arrays: dict[str, Any], path: Path) -> tuple[Plane, Measurement]:
    values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
    plane, kind = values["plane"], _KINDS[values["kind"]]
    if kind is MeasuredResponse:
        own = {k.removeprefix("machine_"): v for k, v in arrays.items() if k.startswith("machine_")}
        own |= {name: arrays[name] for name in _NAMES}
        values["machine"] = RingPlane.from_arrays(
            own | {"response": arrays[plane], "origin": str(path)}
        )
        values["dynamics_before"] = Dynamics.from_json(values["dynamics_before"])
        if values["machine"].response.shape != values["machine"].shape:
            raise ValueError("the matrix has the wrong shape")
        machine, dc = values["machine"], np.zeros(1)
        if (len(machine.bpm_responses(dc)), len(machine.corrector_responses(dc))) != machine.shape:
            raise ValueError("the devices' responses are not the matrix's")
    absent = _SINCE_2 if kind is MeasuredResponse and values["format_version"] == 1 else ()
    return plane, kind(**{f.name: values[f.name] for f in fields(kind) if f.name not in absent})


def adopted(configured: RingPlane, plane: Plane, path: Path) -> RingPlane:
    """Return the measured machine, completed from `configured`.

    The arrays, rates, names, units and dispersion are the configured ones.
    """
    measured_plane, result = read_measurement(path)
    if not isinstance(result, MeasuredResponse):
        raise FofbError(f"{path} holds a sensitivity, not a response")
    if measured_plane != plane:
        raise FofbError(f"{path} is a measurement of plane {measured_plane}, not {plane}")
    found = result.machine
    ours, theirs = ((*m.shape, m.dynamics.sample_rate_hz) for m in (configured, found))
    if ours != theirs:
        raise FofbError(
            "{} is of a ring of {} x {} at {:g} Hz, but this one is {} x {} at {:g} Hz".format(
                path, *theirs, *ours
            )
        )
    measured = ("response", "dead_bpms", "dead_correctors", "origin", "devices")
    errors = ("matrix_error", "gain_error", *["bandwidth_error"] * result.each_device)
    dynamics = replace(found.dynamics, decimation=configured.decimation)
    if not configured.fast.any():  # an array without correctors never makes the delays differ
        dynamics = dynamics.with_delay(dynamics.arrays[SLOW].delay_samples)
    machine = configured.with_dynamics(dynamics)
    return replace(machine, **{name: getattr(found, name) for name in measured + errors})
