"""`fofb analyse`: the gate, without any service."""

import logging
from dataclasses import asdict, replace
from pathlib import Path

from ..analysis import analyse, describe, failures
from ..config import Config, Plane
from ..errors import FofbError
from ..machine import RingPlane, load_machine
from ..measure import adopted, is_measurement, read_measurement
from .card import CardVerdict
from .common import Arguments, config_of, show
from .gains import design_planes

log = logging.getLogger(__name__)


def analyse_design(arguments: Arguments) -> int:
    """Check that a design is stable and within its limits.

    This check is the gate, which the IOC applies before it loads any gains. The exit status is 1 if
    the design fails the gate. The command also says whether the design fits the card, but that does
    not affect the exit status.

    With `--plant`, the gains are still designed from CONFIG, but they are checked on a ring whose
    true matrix is in FILE. FILE is read in place of the key `response`, with the same `variable`,
    `rows`, `columns` and `units`. If FILE is a measurement, the check also uses the measured
    dynamics, and the other plane keeps its own matrix.
    """
    config, results, lines = config_of(arguments), {}, []
    designs = design_planes(config)
    card = CardVerdict.of(config, designs)
    for plane, (machine, each) in designs.items():
        if arguments.plant:
            machine = _other_plant(config, plane, arguments.plant, machine)
        analysis = analyse(each.gains, machine)
        f = analysis.figures
        failed = failures(f, config.limits, machine.matrix_error)
        results[plane] = {"id": each.gains.id, "stable": f.stable, **asdict(f)} | {
            "mode_bandwidths_hz": analysis.mode_bandwidths_hz.tolist() if f.stable else None,
            "failures": failed,
            "warnings": analysis.warnings,
            "card": card.to_json(plane),
        }
        verdict = f"FAILS: {'; '.join(failed)}" if failed else "is stable, and passes"
        lines.append(f"{plane}: gain set {each.gains.id} {verdict}")
        words = (describe(f, machine) if f.stable else {}) | {"card": card.describe(plane)}
        lines += [f"   {k:12}{v}" for k, v in words.items()]
        for warning in analysis.warnings:
            log.warning("%s: %s", plane, warning)
    show(arguments, results, lines)
    return int(any(result["failures"] for result in results.values()))


def _other_plant(config: Config, plane: Plane, file: str, machine: RingPlane) -> RingPlane:
    """Return the plane with the matrix in `file`, read like `response`, by default in its units.

    A measurement is a whole machine, with its own dynamics. It says nothing of the other plane.
    """
    if is_measurement(path := Path(file)):
        if read_measurement(path)[0] != plane and len(config.planes) > 1:
            log.warning("%s: %s is of the other plane, so this one keeps its matrix", plane, file)
            return machine
        return replace(adopted(machine, plane, path), matrix_error=0.0)
    table = config.planes[plane]
    source = table.response.model_copy(
        update={"file": file if file.startswith("model:") else Path(file)}
    )
    table = table.model_copy(update={"response": source})
    plant = load_machine(
        plane, table, config.sample_rate_hz, default_units=machine.units, like=machine
    )
    if plant.shape != machine.shape:
        raise FofbError(
            "{} is {} x {} in plane {}, but the design's matrix is {} x {}".format(
                file, *plant.shape, plane, *machine.shape
            )
        )
    return plant
