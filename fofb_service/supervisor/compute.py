"""COMPUTE: read the matrix, design the gains and put them through the gate."""

from dataclasses import dataclass, replace

import numpy as np

from ..analysis import Analysis, analyse, failures
from ..config import Config, Plane
from ..config.dynamics import DynamicsKeys
from ..design import design
from ..errors import FofbError
from ..formats.matrix import ABSURD
from ..machine import Dynamics, Machine, load_machine
from ..machine.compare import describe_miswiring, find_miswiring
from ..store import GatedGains, Settings
from .source_files import SourceFiles, table_for


@dataclass(frozen=True, eq=False)
class Candidate:
    gated: GatedGains
    analysis: Analysis
    uncontrolled: int
    failures: list[str]
    warnings: list[str]
    doubts: list[str]
    """Why the reload would refuse it, though an operator may load it."""
    files: SourceFiles


def parameters_of(config: Config, plane: Plane) -> dict[str, object]:
    keys = {*DynamicsKeys.model_fields, "matrix_error", "gain_error"}
    keys |= {"leak", "discretisation", "mode_weights"}
    return config.planes[plane].model_dump(include=keys) | {"sample_rate_hz": config.sample_rate_hz}


def compute(
    config: Config, plane: Plane, settings: Settings, last: GatedGains | None = None
) -> Candidate:
    """Blocks for a second or so. The matrix file is read afresh each time.

    `last` is the set that runs, or that ran last.
    """
    table = table_for(config, plane, settings.matrix)
    files = SourceFiles(config, plane, settings.matrix)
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
    failed = failures(figures, config.limits, machine.matrix_error)
    warnings += result.warnings + analysis.warnings
    doubts = _doubts(config, gated, last, cross_check=not failed) if last else []
    return Candidate(gated, analysis, result.uncontrolled, failed, warnings, doubts, files)


def _doubts(config: Config, new: GatedGains, last: GatedGains, cross_check: bool) -> list[str]:
    """The last matrix has held the beam, so a new one that contradicts it is the suspect."""
    before, after = last.machine, new.machine
    if before.matrix_id == after.matrix_id or before.shape != after.shape:
        return []
    doubts = []
    if faults := find_miswiring(before, after, new.gains.selection):
        named = "; ".join(describe_miswiring(faults, after))
        doubts.append(f"beside the running matrix, {after.origin} has {named}")
    if (change := last.matrix_change(after)) > (limit := config.reload.max_matrix_change):
        doubts.append(
            f"{after.origin} differs from the last matrix by {change:.1%}, more than "
            f"reload.max_matrix_change ({limit:.1%})"
        )
    if cross_check:
        # The old matrix says nothing of a device that was dead in it.
        unknown = before.dead_bpms[:, None] | before.dead_correctors
        unknown |= ~(np.abs(before.response) < ABSURD)
        plant = replace(after, response=np.where(unknown, after.response, before.response))
        if failed := failures(analyse(new.gains, plant, margins=False).figures, config.limits):
            doubts.append(f"on the running matrix, the new gains fail: {'; '.join(failed)}")
    return doubts


def needs_new_figures(config: Config, plane: Plane, gated: GatedGains) -> bool:
    """Whether `recheck` has to analyse a stored set again, which takes as long as a COMPUTE."""
    then, today, limits = gated.machine, _as_known_today(config, plane, gated), config.limits
    robust = limits.robust_peak_db is not None
    needs_margins = robust or limits.delay_margin is not None or today.matrix_error > 0
    return (
        today.dynamics != then.dynamics
        or (needs_margins and not gated.figures.has_margins)
        or (robust and today.gain_error != then.gain_error)
    )


def recheck(config: Config, plane: Plane, gated: GatedGains) -> list[str]:
    """The gate for a stored set, under today's limits, dynamics and errors."""
    if gated.machine.dynamics.sample_rate_hz != config.sample_rate_hz:
        return ["it was designed for another sample rate"]
    figures, machine = gated.figures, _as_known_today(config, plane, gated)
    if needs_new_figures(config, plane, gated):
        figures = analyse(gated.gains, machine).figures
    return failures(figures, config.limits, machine.matrix_error)


def _as_known_today(config: Config, plane: Plane, gated: GatedGains) -> Machine:
    """A measured machine owes nothing to the configuration."""
    if gated.settings.measurement:
        return gated.machine
    table = config.planes[plane]
    dynamics = Dynamics.from_keys(dict(table), config.sample_rate_hz)
    return replace(
        gated.machine,
        dynamics=dynamics,
        matrix_error=table.matrix_error,
        gain_error=table.gain_error,
    )
