"""`fofb export`: gains that pass the gate, as sources for the published firmware."""

from ..analysis import analyse, failures
from ..dsp.export import Export, firmware_sources
from ..errors import FofbError
from ..files import replacing
from .common import Arguments, config_of, show
from .gains import design_plane


def export(arguments: Arguments) -> None:
    """Write the sources that the published AMC540 firmware is built from."""
    config, planes = config_of(arguments), {}
    designs = {plane: design_plane(config, plane, for_hardware=True) for plane in config.planes}
    for plane, (machine, each) in designs.items():
        planes[plane] = Export(each.gains, machine.shape, config.planes[plane].output_limit_amps)
    sources = firmware_sources(planes)
    for plane, (machine, each) in designs.items():
        if failed := failures(analyse(each.gains, machine).figures, config.limits):
            raise FofbError(f"plane {plane} fails the gate: {'; '.join(failed)}")
    for name, text in sources.items():
        with replacing(arguments.output / name) as file:
            file.write(text.encode())

    results = {}
    lines = [f"wrote {len(sources)} files to {arguments.output}, for the firmware's gsvd/ folder"]
    for plane, exported in planes.items():
        counts = dict(zip(("GSVD_NY", "GSVD_NS", "GSVD_NF"), exported.counts, strict=True))
        results[plane] = {"id": exported.gains.id, **counts}
        settings = ", ".join(f"{name} to {count}" for name, count in counts.items())
        lines.append(f"{plane}: gain set {exported.gains.id}; in GSVD_ctr.h, set {settings}")
    show(arguments, results, lines)
