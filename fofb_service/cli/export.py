"""`fofb export`: gains that pass the gate, as sources for the published firmware."""

import logging
from collections.abc import Sequence

from ..analysis import analyse, failures
from ..dsp.export import Export, firmware_sources
from ..dsp.firmware import CONTROLLER, REVISION, RING_BPMS, RING_CORRECTORS, Setting
from ..errors import FofbError
from ..files import replacing
from .common import Arguments, config_of, show
from .gains import design_plane

log = logging.getLogger(__name__)


def export(arguments: Arguments) -> None:
    """Write the sources that the published AMC540 firmware is built from."""
    config, planes = config_of(arguments), {}
    designs = {plane: design_plane(config, plane, for_hardware=True) for plane in config.planes}
    for plane, (machine, each) in designs.items():
        table = config.planes[plane]
        planes[plane] = Export(
            each.gains, machine.shape, table.output_limit_amps, table.read_limit_um
        )
    sources = firmware_sources(planes)
    for plane, (machine, each) in designs.items():
        analysis = analyse(each.gains, machine)
        for warning in analysis.warnings:
            log.warning("%s: %s", plane, warning)
        if failed := failures(analysis.figures, config.limits, machine.matrix_error):
            raise FofbError(f"plane {plane} fails the gate: {'; '.join(failed)}")
    for name, text in sources.items():
        with replacing(arguments.output / name) as file:
            file.write(text.encode())

    results = {}
    lines = [
        f"wrote {len(sources)} files to {arguments.output}, for the gsvd/ folder of {REVISION}",
        *_instructions(CONTROLLER),
    ]
    for plane, exported in planes.items():
        settings = [Setting("fofb_config.h", "XDIR", int(plane == "x")), *exported.settings]
        macros = {setting.macro: setting.value for setting in (*CONTROLLER, *settings)}
        results[plane] = {"id": exported.gains.id, "firmware": REVISION, **macros}
        lines += [f"{plane}: gain set {exported.gains.id}", *_instructions(settings)]
        if exported.ring_shape != (RING_BPMS, RING_CORRECTORS):
            log.warning(
                "%s: the ring is %d x %d, but the firmware's watchdog holds the limits and dead "
                "BPMs of Diamond's %d x %d",
                *(plane, *exported.ring_shape, RING_BPMS, RING_CORRECTORS),
            )
    show(arguments, results, lines)


def _instructions(settings: Sequence[Setting]) -> list[str]:
    return [
        f"   in {file}, set "
        + ", ".join(f"{each.macro} to {each.value}" for each in settings if each.file == file)
        for file in dict.fromkeys(each.file for each in settings)
    ]
