"""The commands that design gains from a configuration, without any service."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..analysis import Loop, analyse, failures
from ..config import Config, Plane
from ..design import Design, design_controller, write_gain_file
from ..dsp import Bank, Protection, replay
from ..dsp.export import Export, firmware_sources
from ..errors import FofbError
from ..files import replacing
from ..matrices import Ring, load_ring
from ..monitor import open_record
from .common import Arguments, check_output, config_of, show

log = logging.getLogger(__name__)


def design_plane(config: Config, plane: Plane, for_hardware: bool = False) -> tuple[Ring, Design]:
    if plane not in config.planes:
        raise FofbError(f"the configuration has no [planes.{plane}] table")
    table = config.planes[plane]
    ring = load_ring(plane, table, for_hardware)
    selection, warnings = ring.select()
    try:
        design = design_controller(ring, selection, table, table.tuning, config.sample_rate_hz)
    except FofbError as error:
        raise FofbError(f"planes.{plane}: {error}") from error
    for warning in warnings + design.warnings:
        log.warning("%s: %s", plane, warning)
    return ring, design


def config_for_output(arguments: Arguments) -> Config:
    """The configuration, once it is clear that the output will not replace it or a matrix."""
    config = config_of(arguments)
    sources = [s for t in config.planes.values() for s in (t.response, t.fast_response) if s]
    check_output(arguments.output, arguments.config, *(source.file for source in sources))
    return config


def design(arguments: Arguments) -> None:
    """Write the gains and filters of both planes to a .npz file."""
    config = config_for_output(arguments)
    designs = {plane: design_plane(config, plane)[1] for plane in config.planes}
    with replacing(arguments.output) as file:
        write_gain_file(file, {plane: each.gains for plane, each in designs.items()})
    results, lines = {}, []
    for plane, each in designs.items():
        results[plane] = {"id": each.gains.id, **each.conditions, "uncontrolled": each.uncontrolled}
        sizes = map(len, vars(each.gains.selection).values())
        conditions = ", ".join(f"{k} {v:.5g}" for k, v in each.conditions.items() if v is not None)
        lines.append(
            "{}: gain set {}, {} BPMs, {} slow and {} fast correctors; {}".format(
                plane, each.gains.id, *sizes, conditions
            )
        )
    show(arguments, results, [*lines, f"wrote {arguments.output}"])


def replay_frames(arguments: Arguments) -> None:
    """Run BPM frames (nm) through the C runtime, without ramp or watchdog, to outputs (uA)."""
    config, plane = config_for_output(arguments), arguments.plane
    check_output(arguments.output, arguments.frames)
    ring, each = design_plane(config, plane)
    bpms, correctors = ring.shape
    protection = Protection.of(config.planes[plane], correctors, 0)
    run = replay(Bank(each.gains, np.zeros(bpms, np.int32), protection))
    with open_record(arguments.frames) as record, replacing(arguments.output) as file:
        samples, channels = record.shape
        if channels != bpms:
            raise FofbError(
                f"{record.name} is {samples} x {channels}, but frames must be samples x {bpms} BPMs"
            )
        header = {"descr": "<i4", "fortran_order": False, "shape": (samples, correctors)}
        np.lib.format.write_array_header_1_0(file, header)
        for _, frames in record.pieces():
            if frames.dtype != np.int32:  # the runtime clips far inside this range
                frames = np.rint(frames.astype(float)).clip(-2e9, 2e9).astype(np.int32)
            file.write(run(frames).data)
    show(
        arguments,
        {plane: {"id": each.gains.id, "samples": samples}},
        [f"wrote {arguments.output}: {samples} samples x {correctors} correctors, in uA"],
    )


def analyse_design(arguments: Arguments) -> int:
    """Apply the check that gates a load. The exit status is 1 if it fails."""
    config, results, lines = config_of(arguments), {}, []
    for plane, table in config.planes.items():
        ring, each = design_plane(config, plane)
        if arguments.plant:
            ring = _other_plant(config, plane, arguments.plant, ring)
        loop = Loop.on(ring, each.gains, table, config.sample_rate_hz)
        f = analyse(loop, config.sample_rate_hz).figures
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


def export(arguments: Arguments) -> None:
    """Write the sources that the published AMC540 firmware is built from."""
    config, planes = config_of(arguments), {}
    designs = {plane: design_plane(config, plane, for_hardware=True) for plane in config.planes}
    for plane, (ring, each) in designs.items():
        planes[plane] = Export(each.gains, ring.shape, config.planes[plane].output_limit_amps)
    sources = firmware_sources(planes)
    for plane, (ring, each) in designs.items():
        loop = Loop.on(ring, each.gains, config.planes[plane], config.sample_rate_hz)
        if failed := failures(analyse(loop, config.sample_rate_hz).figures, config.limits):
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


def _other_plant(config: Config, plane: Plane, file: str, ring: Ring) -> Ring:
    """`file` is read as `response` is. Where it states no units, they are that matrix's."""
    table = config.planes[plane]
    source = table.response.model_copy(
        update={"file": file if file.startswith("model:") else Path(file)}
    )
    plant = load_ring(
        plane, table.model_copy(update={"response": source}), default_units=ring.units
    )
    if plant.shape != ring.shape:
        raise FofbError(
            "{} is {} x {} in plane {}, but the design's matrix is {} x {}".format(
                file, *plant.shape, plane, *ring.shape
            )
        )
    return plant
