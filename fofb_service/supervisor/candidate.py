"""COMPUTE: read the matrix, design the gains and put them through the gate."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ..analysis import Analysis, Figures, Loop, analyse, failures
from ..config import Config, Plane, PlaneConfig
from ..design import GainSet, design_controller
from ..errors import FofbError
from ..matrices import Ring, load_ring
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Entry:
    """A gain set with all that went into it, as the store keeps it."""

    gains: GainSet
    settings: Settings
    ring: Ring
    parameters: dict[str, object]
    """The keys of the configuration that shaped it, beside the settings."""
    conditions: dict[str, float | None]
    figures: Figures

    def summary(self) -> dict[str, object]:
        return self.conditions | asdict(self.figures)


@dataclass(frozen=True, eq=False)
class Candidate:
    entry: Entry
    analysis: Analysis
    uncontrolled: int
    failures: list[str]
    warnings: list[str]


def parameters_of(config: Config, plane: Plane) -> dict[str, object]:
    keys = {"delay_samples", "slow_corrector_hz", "fast_corrector_hz"}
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
    table, rate_hz = _table_for(config, plane, settings.matrix), config.sample_rate_hz
    ring = load_ring(plane, table, for_hardware=True)
    if ring.shape != (shape := (len(settings.bpms), len(settings.correctors))):
        raise FofbError(
            "{} is now {} x {}, but the ring is {} x {}".format(ring.origin, *ring.shape, *shape)
        )
    selection, warnings = ring.select(np.array(settings.bpms), np.array(settings.correctors))
    design = design_controller(ring, selection, table, settings.tuning, rate_hz)
    analysis = analyse(Loop.on(ring, design.gains, table, rate_hz), rate_hz)
    parameters, figures = parameters_of(config, plane), analysis.figures
    entry = Entry(design.gains, settings, ring, parameters, design.conditions, figures)
    failed = failures(figures, config.limits)
    return Candidate(entry, analysis, design.uncontrolled, failed, warnings + design.warnings)


def recheck(config: Config, plane: Plane, entry: Entry) -> list[str]:
    """The gate for a stored set, under today's limits and dynamics."""
    figures, rate_hz = entry.figures, config.sample_rate_hz
    if entry.parameters["sample_rate_hz"] != rate_hz:
        return ["it was designed for another sample rate"]
    if entry.parameters != parameters_of(config, plane):
        loop = Loop.on(entry.ring, entry.gains, config.planes[plane], rate_hz)
        figures = analyse(loop, rate_hz).figures
    return failures(figures, config.limits)


def matrix_change(old: Entry, new: Entry) -> float:
    """The Frobenius norm of the change in the block that `old` uses, over that block's norm."""
    selection = old.gains.selection
    before = old.ring.block(selection)
    after = np.nan_to_num(new.ring.response[np.ix_(selection.bpms, selection.correctors)])
    return float(np.linalg.norm(after - before) / np.linalg.norm(before))
