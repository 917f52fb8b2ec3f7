"""`fofb analyse`: the gate, without any service."""

from dataclasses import asdict
from pathlib import Path

from ..analysis import analyse, failures
from ..config import Config, Plane
from ..errors import FofbError
from ..machine import Machine, load_machine
from .common import Arguments, config_of, show
from .gains import design_plane


def analyse_design(arguments: Arguments) -> int:
    """Apply the check that gates a load. The exit status is 1 if it fails."""
    config, results, lines = config_of(arguments), {}, []
    for plane in config.planes:
        machine, each = design_plane(config, plane)
        if arguments.plant:
            machine = _other_plant(config, plane, arguments.plant, machine)
        f = analyse(each.gains, machine).figures
        failed = failures(f, config.limits)
        results[plane] = {"id": each.gains.id, "stable": f.stable, **asdict(f), "failures": failed}
        verdict = f"FAILS: {'; '.join(failed)}" if failed else "is stable, and passes"
        lines.append(f"{plane}: gain set {each.gains.id} {verdict}")
        if f.stable:
            lines += [
                f"   peak of S   {f.peak_db:.2f} dB at {f.peak_hz:.4g} Hz",
                f"   low peak    {f.low_peak_db:.2f} dB at {f.low_peak_hz:.3g} Hz",
                f"   delta max   {f.delta_max:.3g} mm/A",
                f"   effort      {f.slow_gain:.3g} A/mm slow, {f.fast_gain:.3g} A/mm fast",
            ]
    show(arguments, results, lines)
    return int(any(result["failures"] for result in results.values()))


def _other_plant(config: Config, plane: Plane, file: str, machine: Machine) -> Machine:
    """`file` is read as `response` is. Where it states no units, they are that matrix's."""
    table = config.planes[plane]
    source = table.response.model_copy(
        update={"file": file if file.startswith("model:") else Path(file)}
    )
    table = table.model_copy(update={"response": source})
    plant = load_machine(plane, table, config.sample_rate_hz, default_units=machine.units)
    if plant.shape != machine.shape:
        raise FofbError(
            "{} is {} x {} in plane {}, but the design's matrix is {} x {}".format(
                file, *plant.shape, plane, *machine.shape
            )
        )
    return plant
