"""Gives a notebook its functions for designing and judging gains."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..analysis import analyse, curve_frequencies, failures
from ..config import FullTuning
from ..config.limits import Limits
from ..design import GainSet, design
from ..errors import FofbError
from ..machine.names import describe_renaming
from .arguments import check_type, checked
from .configuration import write_config
from .machine import Machine

Floats = NDArray[np.floating]


@dataclass(frozen=True, eq=False)
class Gains:
    """This class holds the result of `design_gains`.

    Its matrices are copies, over the devices in use.
    """

    id: str
    """The gain set's id, as `fofb design` and the PV `GAINS` show it."""
    Ks: Floats = field(repr=False)
    """The slow array's gain matrix, as slow correctors x BPMs, in A/mm."""
    Kf: Floats = field(repr=False)
    """The fast array's gain matrix, as fast correctors x BPMs, in A/mm."""
    warnings: list[str]
    _set: GainSet = field(repr=False)
    _model: Machine = field(repr=False)
    _tuning: FullTuning = field(repr=False)

    def write_config(self, path: str | os.PathLike[str], other: "Gains | None" = None) -> None:
        """Write a configuration from which the service designs these gains.

        `other` is those of the other plane. An array goes into a .npy file beside `path`.
        """
        designs = [self] if other is None else [self, other]
        if not isinstance(path, str | os.PathLike):
            raise FofbError(f"path must be a file's name, not {type(path).__name__}")
        for gains in designs:
            check_type(gains, Gains, "other")
            if gains._was_changed():
                raise FofbError("Ks or Kf was changed, but a configuration holds only the design")
        write_config(Path(path), [(gains._model, gains._tuning) for gains in designs])

    def _was_changed(self) -> bool:
        designed = (array.K for array in self._set.arrays)
        return not all(map(np.array_equal, (self.Ks, self.Kf), designed))


@dataclass(frozen=True, eq=False)
class Analysis:
    """This class holds the result of `analyse_gains`.

    Each figure is as in `fofb analyse`, or is None if it could not be found.
    """

    stable: bool
    peak_db: float | None
    peak_hz: float | None
    low_peak_db: float | None
    slow_gain: float | None
    fast_gain: float | None
    matrix_tolerance: float | None
    delay_margin: float | None
    gain_margin: float | None
    robust_peak_db: float | None
    median_bandwidth_hz: float | None
    warnings: list[str]
    frequency_hz: Floats = field(repr=False)
    sensitivity_db: Floats = field(repr=False)
    """The largest singular value of S at each frequency."""
    failures: list[str] = field(default_factory=list)
    """The gate's verdict: why these gains may not be loaded. It is empty if they pass."""
    matrix_peak_db: float | None = None


def design_gains(
    machine: Machine,
    *,
    bandwidth_hz: float,
    slow_bandwidth_hz: float | None = None,
    mu: float = 1.0,
    input_compensator: Literal["none", "paper", "weighted"] = "paper",
    **keys: object,
) -> Gains:
    """Design the gains for `machine`.

    The arguments are the configuration's keys, and `keys` takes its other keys of the tuning.
    """
    check_type(machine, Machine, "machine")
    keys |= {"bandwidth_hz": bandwidth_hz, "slow_bandwidth_hz": slow_bandwidth_hz}
    tuning = checked(FullTuning, keys | {"mu": mu, "input_compensator": input_compensator})
    selection, doubts = machine._machine.select()
    result = design(machine._machine, tuning, selection)
    gains = result.gains
    Ks, Kf = (array.K.copy() for array in gains.arrays)
    return Gains(gains.id, Ks, Kf, doubts + result.warnings, gains, machine, tuning)


def analyse_gains(
    gains: Gains, machine: Machine | None = None, *, limits: Mapping[str, float] | None = None
) -> Analysis:
    """Judge gains on `machine`, or else on the one that they were designed for.

    `limits` has keys of the configuration's `[limits]`, for the verdict.
    """
    plant = plant_for(gains, machine)._machine
    check_type(limits or {}, Mapping, "limits")
    gate = checked(Limits, limits or {})
    result = analyse(gains._set, plant)
    public = {each.name for each in fields(Analysis)}
    return Analysis(
        stable=result.figures.stable,
        **{name: value for name, value in asdict(result.figures).items() if name in public},
        warnings=result.warnings,
        frequency_hz=curve_frequencies(plant.dynamics.sample_rate_hz),
        sensitivity_db=result.sensitivity_db,
        failures=failures(result.figures, gate, plant.matrix_error),
    )


def plant_for(gains: Gains, machine: Machine | None) -> Machine:
    """Return `machine`, or else the gains' own model. Raises unless the gains could run on it."""
    check_type(gains, Gains, "gains, the first argument,")
    machine = gains._model if machine is None else machine
    check_type(machine, Machine, "machine")
    if gains._was_changed():
        warnings.warn(
            "Ks or Kf was changed, which has no effect: the gains are used as they were designed",
            stacklevel=3,
        )
    plant, model = machine._machine, gains._model._machine
    sizes = [(*each.shape, each.dynamics.sample_rate_hz) for each in (plant, model)]
    if sizes[0] != sizes[1]:
        raise FofbError(
            "the machine is {} x {} at {:g} Hz, but the gains are for {} x {} at {:g} Hz".format(
                *sizes[0], *sizes[1]
            )
        )
    for kind in ("bpm", "corrector"):
        names = (getattr(each, f"{kind}_names") for each in (plant, model))
        if renaming := describe_renaming(*names):
            raise FofbError(f"the machine has other devices than the gains': {renaming}")
    return machine
