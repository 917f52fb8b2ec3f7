"""`fofb export`: gains that pass the gate, or the runtime, for the published firmware."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from ..analysis import analyse, failures
from ..config import Config
from ..dsp.export import Export, firmware_sources
from ..dsp.export_runtime import Room, runtime_sources
from ..dsp.firmware import CONTROLLER, REVISION, RING_BPMS, RING_CORRECTORS, Setting
from ..errors import FofbError
from ..files import replacing
from .common import Arguments, config_of, show
from .gains import design_planes

log = logging.getLogger(__name__)


def export(arguments: Arguments) -> None:
    """Write the sources that the published AMC540 firmware is built from.

    They hold the gains of CONFIG. With --runtime they hold our runtime instead, which takes its
    gains from the IOC. CONFIG then gives only the sample rate and the number of devices in use.
    Without one, those are 10 kHz, 96 BPMs and 160 correctors.
    """
    if arguments.config is None and (arguments.set or not arguments.runtime):
        raise FofbError("--set needs a CONFIG" if arguments.set else "give a CONFIG, or --runtime")
    (_export_runtime if arguments.runtime else _export_gains)(arguments)


def _write(folder: Path, sources: Mapping[str, str]) -> str:
    for name, text in sources.items():
        with replacing(folder / name) as file:
            file.write(text.encode())
    return f"wrote {len(sources)} files to {folder}, for the gsvd/ folder of {REVISION}"


def _room_for(config: Config) -> Room:
    selections = []
    for plane, (machine, design) in design_planes(config).items():
        if machine.shape != (RING_BPMS, RING_CORRECTORS):
            raise FofbError(
                "plane {} is {} x {}, but the firmware's ring is {} x {}".format(
                    plane, *machine.shape, RING_BPMS, RING_CORRECTORS
                )
            )
        selections.append(design.gains.selection)
    return Room(
        round(config.sample_rate_hz),
        max(len(selection.bpms) for selection in selections),
        max(len(selection.correctors) for selection in selections),
    )


def _export_runtime(arguments: Arguments) -> None:
    room = _room_for(config_of(arguments)) if arguments.config else Room()
    lines = [
        _write(arguments.output, runtime_sources(room)),
        f"they are for {room.rate_hz} Hz, with room for {room.max_bpms} BPMs and "
        f"{room.max_correctors} correctors in {room.memory_bytes // 1000} kB",
        f"next, follow {arguments.output / 'STEPS.md'}",
    ]
    results = {"firmware": REVISION, **asdict(room), "memory_bytes": room.memory_bytes}
    show(arguments, results, lines)


def _export_gains(arguments: Arguments) -> None:
    config, planes = config_of(arguments), {}
    designs = design_planes(config, for_hardware=True)
    for plane, (machine, each) in designs.items():
        table = config.planes[plane]
        clips_amps = tuple(array.output_limit_amps for array in machine.arrays)
        planes[plane] = Export(each.gains, machine.shape, clips_amps, table.read_limit_um)
    sources = firmware_sources(planes)
    for plane, (machine, each) in designs.items():
        analysis = analyse(each.gains, machine)
        for warning in analysis.warnings:
            log.warning("%s: %s", plane, warning)
        if failed := failures(analysis.figures, config.limits, machine.matrix_error):
            raise FofbError(f"plane {plane} fails the gate: {'; '.join(failed)}")

    results = {}
    lines = [_write(arguments.output, sources), *_instructions(CONTROLLER)]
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
