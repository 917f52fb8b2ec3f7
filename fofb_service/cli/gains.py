"""The commands that design gains from a configuration, without any service."""

import logging

import numpy as np

from ..config import Config, Plane
from ..design import Design, design, write_gain_file
from ..dsp import Bank, Protection, replay
from ..errors import FofbError
from ..files import replacing
from ..formats import open_recording
from ..machine import RingPlane, load_machine
from ..machine.load import warn_of_bpm_order
from ..monitor.recordings import bpm_readings
from .common import Arguments, check_output, config_of, files_named_in, show

log = logging.getLogger(__name__)

REPLAYED_AT_ONCE = 512
"""The outputs of so few samples are still in the cache when they are written."""


def design_plane(
    config: Config, plane: Plane, for_hardware: bool = False
) -> tuple[RingPlane, Design]:
    if plane not in config.planes:
        raise FofbError(f"the configuration has no [planes.{plane}] table")
    table = config.planes[plane]
    machine = load_machine(plane, table, config.sample_rate_hz, for_hardware)
    selection, warnings = machine.select()
    try:
        result = design(machine, table, selection)
    except FofbError as error:
        raise FofbError(f"planes.{plane}: {error}") from error
    for warning in warnings + result.warnings + table.guard_warnings(config.sample_rate_hz):
        log.warning("%s: %s", plane, warning)
    return machine, result


def design_planes(
    config: Config, for_hardware: bool = False
) -> dict[Plane, tuple[RingPlane, Design]]:
    designs = {plane: design_plane(config, plane, for_hardware) for plane in config.planes}
    warn_of_bpm_order({plane: machine for plane, (machine, _) in designs.items()})
    return designs


def config_for_output(arguments: Arguments) -> Config:
    """The configuration, once it is clear that the output will replace none of its files."""
    config = config_of(arguments)
    check_output(arguments.output, arguments.config, *files_named_in(config))
    return config


def write_gains(arguments: Arguments) -> None:
    """Design the gains and filters of each plane, and write them to a gain file.

    The command prints each gain set's `id` and its condition numbers.
    """
    config = config_for_output(arguments)
    designs = {plane: each for plane, (_, each) in design_planes(config).items()}
    with replacing(arguments.output) as file:
        write_gain_file(file, {plane: each.gains for plane, each in designs.items()})
    results, lines = {}, []
    for plane, each in designs.items():
        results[plane] = {"id": each.gains.id, **each.conditions, "uncontrolled": each.uncontrolled}
        sizes = map(len, each.gains.selection.named.values())
        conditions = ", ".join(f"{k} {v:.5g}" for k, v in each.conditions.items() if v is not None)
        lines.append(
            "{}: gain set {}, {} BPMs, {} slow and {} fast correctors; {}".format(
                plane, each.gains.id, *sizes, conditions
            )
        )
    show(arguments, results, [*lines, f"wrote {arguments.output}"])


def replay_frames(arguments: Arguments) -> None:
    """Run recorded BPM readings through the C runtime, and write the outputs.

    The runtime applies the gains of CONFIG from the first sample. It runs without its ramp and
    without its watchdog, so it never trips.
    """
    config, plane = config_for_output(arguments), arguments.plane
    check_output(arguments.output, arguments.frames)
    machine, each = design_plane(config, plane)
    bpms, correctors = machine.shape
    protection = Protection.of(config.planes[plane], machine, 0)
    run = replay(Bank(each.gains, np.zeros(bpms, np.int32), protection))
    with open_recording(arguments.frames) as opened, replacing(arguments.output) as file:
        record = opened.oriented(lambda _, channels: channels == bpms)
        if record.channels is None and record.shape[1] != bpms:
            raise FofbError(
                "{} is {} x {}, but frames must be samples x {} BPMs".format(
                    record.name, *record.shape, bpms
                )
            )
        samples, in_use = record.shape[0], each.gains.selection
        header = {"descr": "<i4", "fortran_order": False, "shape": (samples, correctors)}
        np.lib.format.write_array_header_1_0(file, header)
        for bpm_nm in bpm_readings(record, config, plane, machine, in_use.bpms):
            for start in range(0, len(bpm_nm), REPLAYED_AT_ONCE):
                file.write(run(bpm_nm[start : start + REPLAYED_AT_ONCE]).data)
    show(
        arguments,
        {plane: {"id": each.gains.id, "samples": samples}},
        [f"wrote {arguments.output}: {samples} samples x {correctors} correctors, in uA"],
    )
