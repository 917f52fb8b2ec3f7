"""COMPUTE: read the matrix, design the gains and put them through the gate."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...analysis import GateResult, analyse, failures
from ...config import Config, Plane
from ...design import design
from ...formats import ABSURD
from ...machine import RingPlane, Selection
from ...machine.compare import describe_miswiring, find_miswiring
from ...machine.names import describe_renaming
from ...measure import MeasuredResponse, read_measurement
from ...store import GatedGains, Settings
from ..settings.source_files import SourceFiles, machine_for, measurement_path

WORSE_DB = 0.2
"""The least rise in the peak of S that draws a warning. A smaller one is within a measurement's
error."""
_LATER_KEYS = ("bandwidth_error", "synchrotron_hz")
"""The keys that a gain set lists among its parameters only if it uses them."""


@dataclass(frozen=True, eq=False)
class Candidate:
    gated: GatedGains
    analysis: GateResult
    uncontrolled: int
    failures: list[str]
    warnings: list[str]
    reload_blockers: list[str]
    """The reasons for which the reload would refuse the candidate, though an operator may load
    it."""
    files: SourceFiles


def parameters_of(config: Config, plane: Plane, machine: RingPlane) -> dict[str, object]:
    """Return the design parameters that are stored with a gain set.

    The dynamics and the errors come from `machine`, because a measured machine has its own.
    """
    values = config.planes[plane].model_dump(include={"leak", "discretisation", "mode_weights"})
    values |= machine.dynamics.to_keys()
    values |= {key: value for key in _LATER_KEYS if (value := getattr(machine, key))}
    if machine.decimation > 1:
        values["slow_decimation"] = machine.decimation
    return values | {"matrix_error": machine.matrix_error, "gain_error": machine.gain_error}


def compute(
    config: Config,
    plane: Plane,
    settings: Settings,
    last: GatedGains | None = None,
    like: RingPlane | None = None,
) -> Candidate:
    """Read the matrix file afresh, design the gains and gate them. It blocks for about a second.

    `last` is the set that runs, or that ran last. `like` gives the devices' order.
    """
    table = config.planes[plane]
    files = SourceFiles(config, plane, settings.matrix)
    machine = machine_for(config, plane, settings, like)
    selection, warnings = machine.select(np.array(settings.bpms), np.array(settings.correctors))
    result = design(machine, table.with_tuning(settings.tuning), selection)
    analysis = analyse(result.gains, machine)
    parameters, figures = parameters_of(config, plane, machine), analysis.figures
    gated = GatedGains(result.gains, settings, machine, parameters, result.conditions, figures)
    failed = failures(figures, config.limits, machine.matrix_error)
    warnings += result.warnings + analysis.warnings
    if settings.measurement:
        if not last or last.settings.measurement != settings.measurement:
            warnings.append(f"it is designed for the measurement {settings.measurement}")
        warnings += _unmeasured_warning(
            measurement_path(config, settings.measurement), machine, selection
        )
        warnings += _higher_peak_warning(gated, last) if last else []
    cross_check = not failed and not settings.measurement  # which outranks the running matrix
    reload_blockers = _reload_blockers(config, gated, last, cross_check) if last else []
    return Candidate(gated, analysis, result.uncontrolled, failed, warnings, reload_blockers, files)


def _unmeasured_warning(path: Path, machine: RingPlane, selection: Selection) -> list[str]:
    """Return a warning if the adopted measurement did not excite some corrector that is in use."""
    result = read_measurement(path)[1]
    assert isinstance(result, MeasuredResponse)
    if len(old := np.sort(selection.correctors[~result.excited[selection.correctors]])):
        return [f"the measurement did not excite {machine.name_correctors(old)}: measure again"]
    return []


def _higher_peak_warning(new: GatedGains, last: GatedGains) -> list[str]:
    """Warn if the last gains have a lower peak of S on the measured ring than the new ones."""
    if last.gains.id == new.gains.id or last.machine.shape != new.machine.shape:
        return []
    figures = last.figures
    if last.settings.measurement != new.settings.measurement:
        figures = analyse(last.gains, new.machine, margins=False).figures
    if not new.figures.stable or new.figures.peak_or_inf_db < figures.peak_or_inf_db + WORSE_DB:
        return []
    return [
        f"on the measured ring it is worse than the running gains: S peaks at "
        f"{new.figures.peak_db:.2f} dB, against {figures.peak_db:.2f} dB"
    ]


def _reload_blockers(
    config: Config, new: GatedGains, last: GatedGains, cross_check: bool
) -> list[str]:
    """List the ways in which a new matrix contradicts the last one that was loaded.

    The last matrix has held the beam, so the new one is the suspect.
    """
    before, after = last.machine, new.machine
    if before.matrix_id == after.matrix_id or before.shape != after.shape:
        return []
    reload_blockers = []
    for kind, names, known in [
        ("BPMs", after.bpm_names, before.bpm_names),
        ("correctors", after.corrector_names, before.corrector_names),
    ]:
        if how := describe_renaming(names, known):
            reload_blockers.append(
                f"the {kind} in {after.origin} are not the running matrix's: {how}"
            )
    if faults := find_miswiring(before, after, new.gains.selection):
        named = "; ".join(describe_miswiring(faults, after))
        reload_blockers.append(f"beside the running matrix, {after.origin} has {named}")
    if (change := last.matrix_change(after)) > (limit := config.reload.max_matrix_change):
        reload_blockers.append(
            f"{after.origin} differs from the last matrix by {change:.1%}, more than "
            f"reload.max_matrix_change ({limit:.1%})"
        )
    if cross_check:
        # The old matrix says nothing of a device that was dead in it.
        unknown = before.dead_bpms[:, None] | before.dead_correctors
        unknown |= ~(np.abs(before.response) < ABSURD)
        plant = replace(after, response=np.where(unknown, after.response, before.response))
        if failed := failures(analyse(new.gains, plant, margins=False).figures, config.limits):
            reload_blockers.append(
                f"on the running matrix, the new gains fail: {'; '.join(failed)}"
            )
    return reload_blockers


def needs_new_figures(
    config: Config, plane: Plane, gated: GatedGains, configured: RingPlane
) -> bool:
    """Return whether `recheck` must analyse a stored set again. That takes as long as a COMPUTE."""
    then, limits = gated.machine, config.limits
    today = _as_known_today(config, plane, gated, configured)
    robust = limits.robust_peak_db is not None
    needs_margins = robust or limits.delay_margin is not None or today.matrix_error > 0
    return (
        today.dynamics != then.dynamics
        or (needs_margins and not gated.figures.has_margins)
        or (robust and today.gain_error != then.gain_error)
        or (robust and today.bandwidth_error != then.bandwidth_error)
        or today.synchrotron_hz != then.synchrotron_hz
    )


def recheck(config: Config, plane: Plane, gated: GatedGains, configured: RingPlane) -> list[str]:
    """Return the gate's failures for a stored set, under today's limits, dynamics and errors.

    `configured` is the plane as today's configuration gives it.
    """
    if gated.machine.dynamics.sample_rate_hz != config.sample_rate_hz:
        return ["it was designed for another sample rate"]
    figures, machine = gated.figures, _as_known_today(config, plane, gated, configured)
    if needs_new_figures(config, plane, gated, configured):
        figures = analyse(gated.gains, machine).figures
    return failures(figures, config.limits, machine.matrix_error)


def _as_known_today(
    config: Config, plane: Plane, gated: GatedGains, configured: RingPlane
) -> RingPlane:
    """Return a stored set's machine, updated from today's configuration.

    A measured machine keeps its own dynamics and errors.
    """
    table = config.planes[plane]
    machine = replace(
        gated.machine.run_like(configured), synchrotron_hz=table.synchrotron_hz or 0.0
    )
    if gated.settings.measurement:
        return machine
    return replace(
        machine.with_dynamics(configured.dynamics),
        matrix_error=table.matrix_error,
        gain_error=table.gain_error,
        bandwidth_error=table.bandwidth_error,
    )
