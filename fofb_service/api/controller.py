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
    """This class holds the gain set that `design_gains` returns.

    The matrices cover only the devices in use. They are copies, so changing them does not change
    the gains that `analyse_gains` and `simulate` use.

    Fields:
        id: The gain set's id, as `fofb design` and the PV `GAINS` show it.
        Ks: The slow array's gain matrix, as slow correctors × BPMs, in A/mm.
        Kf: The fast array's gain matrix, as fast correctors × BPMs, in A/mm.
        warnings: The design's warnings, such as that a dead device was left out.
    """

    id: str
    Ks: Floats = field(repr=False)
    Kf: Floats = field(repr=False)
    warnings: list[str]
    _set: GainSet = field(repr=False)
    _model: Machine = field(repr=False)
    _tuning: FullTuning = field(repr=False)

    def write_config(self, path: str | os.PathLike[str], other: "Gains | None" = None) -> None:
        """Write a configuration from which the service designs these same gains.

        Each `Machine` must have been given its `plane`. A matrix that was given as an array is
        saved in a `.npy` file beside the configuration. No existing file is replaced.

        Arguments:
            path: The configuration file to write.
            other: The gains of the other plane. Without them, the configuration has one plane.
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

    The figures are those of `fofb analyse`. A figure is None if it could not be found, and the
    figures mean little unless the loop is stable. S is the sensitivity: the orbit with the loop
    closed, divided by the orbit with the loop open.

    Fields:
        stable: True if the closed loop is stable.
        peak_db: The peak over frequency of the largest singular value of S.
        peak_hz: The frequency of that peak.
        low_peak_db: The peak of S at frequencies up to a five-hundredth of the sample rate.
        slow_gain: The most current that a disturbance asks of the slow array, in A/mm.
        fast_gain: The most current that a disturbance asks of the fast array, in A/mm.
        matrix_tolerance: The random error in the matrix that the loop survives in 19 of 20 trials,
            as a fraction of the matrix's Frobenius norm.
        delay_margin: The added delay, in samples, at which the loop becomes unstable.
        gain_margin: The factor on the ring's whole response at which the loop becomes unstable.
        robust_peak_db: The highest peak of S in trials with the machine's `gain_error` and
            `bandwidth_error`.
        median_bandwidth_hz: The median, over the modes, of the frequency at which a mode's S rises
            to -3 dB.
        warnings: The gate's warnings, which do not stop a load.
        frequency_hz: The frequencies of the curve in `sensitivity_db`.
        sensitivity_db: The largest singular value of S at each frequency.
        failures: The reasons why the gate would refuse these gains. The list is empty if they pass.
        matrix_peak_db: The highest peak of S in trials with the machine's `matrix_error`.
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
    failures: list[str] = field(default_factory=list)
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
    """Design the controller for a machine, and return its gains.

    The tuning's arguments are the configuration's keys of the same names.

    Arguments:
        machine: The machine to design for.
        bandwidth_hz: The closed-loop bandwidth of the modes that the fast array reaches. With a
            single array, it is that array's bandwidth.
        slow_bandwidth_hz: The closed-loop bandwidth of the slow array. A machine with a fast array
            needs it.
        mu: The regularisation, in the square of the matrix's own units. It slows the modes whose
            squared singular value is below it.
        input_compensator: The way in which the fast array's gain matrix is formed.
        keys: Any other key of the tuning: `lines`, `mode_weights`, `leak` or `discretisation`.
    """
    check_type(machine, Machine, "machine")
    keys |= {"bandwidth_hz": bandwidth_hz, "slow_bandwidth_hz": slow_bandwidth_hz}
    tuning = checked(FullTuning, keys | {"mu": mu, "input_compensator": input_compensator})
    selection, warnings = machine._machine.select()
    result = design(machine._machine, tuning, selection)
    gains = result.gains
    Ks, Kf = (array.K.copy() for array in gains.arrays)
    return Gains(gains.id, Ks, Kf, warnings + result.warnings, gains, machine, tuning)


def analyse_gains(
    gains: Gains, machine: Machine | None = None, *, limits: Mapping[str, float] | None = None
) -> Analysis:
    """Apply the gate to a gain set, and return the figures and the verdict.

    The gate is the check of stability and margins that the IOC makes before it loads any gains.

    Arguments:
        gains: The gains to check.
        machine: The true ring on which the gains are to run. It may be any machine with the same
            size and sample rate as the design's. By default it is the design's own machine.
        limits: Keys of the configuration's `[limits]` table, which decide the `failures`. A key
            that is not given has its default.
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
