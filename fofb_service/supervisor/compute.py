"""COMPUTE: read the matrix, design the gains and put them through the gate."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..analysis import Analysis, analyse, failures
from ..config import Config, Plane, PlaneConfig
from ..design import design
from ..errors import FofbError
from ..machine import Dynamics, load_machine
from ..store import GatedGains, Settings


@dataclass(frozen=True, eq=False)
class Candidate:
    gated: GatedGains
    analysis: Analysis
    uncontrolled: int
    failures: list[str]
    warnings: list[str]


def parameters_of(config: Config, plane: Plane) -> dict[str, object]:
    keys = {"delay_samples", "slow_corrector_hz", "fast_corrector_hz"}
    keys |= {"slow_chamber_hz", "fast_chamber_hz"}
    keys |= {"leak", "discretisation", "mode_weights"}
    return config.planes[plane].model_dump(include=keys) | {"sample_rate_hz": config.sample_rate_hz}


def matrix_path(config: Config, name: str) -> Path:
    """The file that a client names, which must be inside `matrix_dir` even after links."""
    if config.matrix_dir is None:
        raise FofbError("no matrix_dir is configured, so no matrix file can be named")
    folder = config.matrix_dir.resolve()
    try:
        path = (folder / name).resolve()
        if path.is_relative_to(folder) and path.is_file():
            return path
    except (OSError, RuntimeError, ValueError):  # too long, a loop of links, a NUL
        pass
    raise FofbError(f"{name!r} is not a file inside the matrix folder {config.matrix_dir}")


def _table_for(config: Config, plane: Plane, matrix: str) -> PlaneConfig:
    table = config.planes[plane]
    if not matrix:
        return table
    source = table.response.model_copy(update={"file": matrix_path(config, matrix)})
    return table.model_copy(update={"response": source})


def compute(config: Config, plane: Plane, settings: Settings) -> Candidate:
    """Blocks for a second or so. The matrix file is read afresh each time."""
    table = _table_for(config, plane, settings.matrix)
    machine = load_machine(plane, table, config.sample_rate_hz, for_hardware=True)
    if machine.shape != (shape := (len(settings.bpms), len(settings.correctors))):
        raise FofbError(
            "{} is now {} x {}, but the ring is {} x {}".format(
                machine.origin, *machine.shape, *shape
            )
        )
    selection, warnings = machine.select(np.array(settings.bpms), np.array(settings.correctors))
    result = design(machine, table.with_tuning(settings.tuning), selection)
    analysis = analyse(result.gains, machine)
    parameters, figures = parameters_of(config, plane), analysis.figures
    gated = GatedGains(result.gains, settings, machine, parameters, result.conditions, figures)
    failed = failures(figures, config.limits)
    return Candidate(gated, analysis, result.uncontrolled, failed, warnings + result.warnings)


def recheck(config: Config, plane: Plane, gated: GatedGains) -> list[str]:
    """The gate for a stored set, under today's limits and dynamics."""
    figures = gated.figures
    dynamics = Dynamics.from_keys(dict(config.planes[plane]), config.sample_rate_hz)
    if gated.machine.dynamics.sample_rate_hz != dynamics.sample_rate_hz:
        return ["it was designed for another sample rate"]
    if gated.machine.dynamics != dynamics:
        figures = analyse(gated.gains, replace(gated.machine, dynamics=dynamics)).figures
    return failures(figures, config.limits)
