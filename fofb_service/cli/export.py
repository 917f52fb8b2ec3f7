"""`fofb export`: gains for the published firmware, or our runtime for that or any other."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..analysis import analyse, failures
from ..config import Config
from ..dsp.export import Export, firmware_sources
from ..dsp.export_runtime import EXPERIMENT, Build, runtime_sources
from ..dsp.firmware import CONTROLLER, REVISION, RING_BPMS, RING_CORRECTORS, Setting
from ..errors import FofbError
from ..files import replacing
from .card import CardVerdict
from .common import Arguments, config_of, show
from .gains import design_planes

log = logging.getLogger(__name__)


def export(arguments: Arguments) -> None:
    """Write the C sources from which the card's firmware is built.

    Without `--runtime`, the sources hold the gains of CONFIG, fixed for the published AMC540
    firmware.

    With `--runtime`, the sources hold this project's runtime, which takes its gains from the IOC.
    You can build the runtime into the published firmware or into your own. CONFIG then gives the
    ring, the rates, the cores and the number of devices in use, and the command refuses a design
    that would not fit the card. Without CONFIG, the runtime is sized for the paper's experiment: 96
    BPMs and 160 correctors at 10 kHz, on one core.
    """
    if arguments.config is None and (arguments.set or not arguments.runtime):
        raise FofbError("--set needs a CONFIG" if arguments.set else "give a CONFIG, or --runtime")
    (_export_runtime if arguments.runtime else _export_gains)(arguments)


def _write(folder: Path, sources: Mapping[str, str], is_published: bool = True) -> str:
    for name, text in sources.items():
        with replacing(folder / name) as file:
            file.write(text.encode())
    use = f"the gsvd/ folder of {REVISION}" if is_published else "a firmware of your own"
    return f"wrote {len(sources)} files to {folder}, for {use}"


def _build_for(config: Config) -> tuple[Build, CardVerdict]:
    designs = design_planes(config)
    verdict = CardVerdict.of(config, designs)
    verdict.require_fit()
    build = Build(
        shapes={plane: machine.shape for plane, (machine, _) in designs.items()},
        rooms={plane: found.room for plane, found in verdict.estimates.items()},
        rate_hz=round(config.sample_rate_hz),
        cores=config.dsp.cores,
        clock_mhz=config.dsp.clock_mhz,
        one_window=len(config.dsp.windows(designs)) == 1,
    )
    return build, verdict


def _export_runtime(arguments: Arguments) -> None:
    build, verdict = _build_for(config_of(arguments)) if arguments.config else (EXPERIMENT, None)
    results: dict[str, Any] = {
        "firmware": REVISION if build.is_published else None,
        "rate_hz": build.rate_hz,
        "cores": build.cores,
        "max_bpms": max(room.max_bpms for room in build.rooms.values()),
        "max_correctors": max(room.max_correctors for room in build.rooms.values()),
        "memory_bytes": max(build.total_bytes(plane) for plane in build.rooms),
    }
    lines = [
        _write(arguments.output, runtime_sources(build), build.is_published),
        f"they are for {build.rate_hz} Hz, with room for {results['max_bpms']} BPMs and "
        f"{results['max_correctors']} correctors in {results['memory_bytes'] // 1000} kB",
    ]
    if verdict:
        results |= {plane: {"card": verdict.to_json(plane)} for plane in build.rooms}
        lines += [f"{plane}: the design {verdict.describe(plane)}" for plane in build.rooms]
    show(arguments, results, [*lines, f"next, follow {arguments.output / 'STEPS.md'}"])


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
