"""`fofb simulate`: the closed loop on the emulator's ring, without any service."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from ..arrays import Indices
from ..config import Beamline, Config, Plane, format_numbers
from ..dsp import Protection
from ..emulator import Outcome, recorded_motion, seeded, simulate, true_machine
from ..emulator.outcome import sample_count
from ..errors import FofbError
from ..files import replacing
from ..machine import RingPlane
from ..monitor.beamlines import beam_fraction, source_fraction
from .common import Arguments, check_output, config_of, show
from .gains import config_for_output, design_plane

FORMAT_VERSION = 1


def run_simulation(arguments: Arguments) -> None:
    output = arguments.output
    config = seeded(config_for_output(arguments) if output else config_of(arguments))
    samples = sample_count(arguments.seconds, config.sample_rate_hz)
    planes = [arguments.plane] if arguments.plane else list(config.planes)
    designs = {plane: design_plane(config, plane) for plane in planes}
    truths = {plane: true_machine(config, plane, designs[plane][0]) for plane in planes}
    if output:
        tables = map(config.emulator.of, config.planes)
        inputs = [s for t in tables for s in (t.response, t.fast_response, t.recording) if s]
        check_output(output, *(source.file for source in inputs))
        _check_memory(samples, list(truths.values()))
    recordings = {p: recorded_motion(config, p, designs[p][0], samples) for p in planes}

    outcomes, results, lines = {}, {}, []
    for plane, (model, design) in designs.items():
        outcomes[plane] = outcome = simulate(
            design.gains,
            truths[plane],
            config.emulator,
            Protection.of(config.planes[plane], model, ramp_samples=0),
            arguments.seconds,
            plane=plane,
            model=model,
            monitor=config.monitor,
            beamlines=config.beamlines,
            recording=recordings[plane],
            record=output is not None,
        )
        results[plane] = _summary(outcome, model) | {"seed": config.emulator.seed}
        results[plane] |= _fractions(outcome, config, plane, model, design.gains.selection.bpms)
        lines += _in_words(plane, results[plane], config)
    if output:
        with replacing(output) as file:
            np.savez(file, **_arrays(outcomes, config))
        lines.append(f"wrote {output}")
    show(arguments, results, lines)


def _check_memory(samples: int, machines: list[RingPlane]) -> None:
    needed = 4 * samples * sum(2 * machine.shape[0] + machine.shape[1] for machine in machines)
    if needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2:
        raise FofbError(
            f"the file would hold {needed / 1e9:.1f} GB, over half of this host's memory: "
            "take fewer --seconds, one --plane, or no -o"
        )


def _summary(outcome: Outcome, machine: RingPlane) -> dict[str, Any]:
    return {
        "state": outcome.state.name.title(),
        "trip": outcome.trip and outcome.trip.describe(machine),
        "masked": [bpm + 1 for bpm in outcome.masked],
        "ibm_um": outcome.ibm_um,
        "ibm_open_um": outcome.ibm_open_um,
        "worst_um": outcome.worst_um,
        "arrays": {name: asdict(effort) for name, effort in outcome.arrays.items()},
    }


def _fractions(
    outcome: Outcome, config: Config, plane: Plane, machine: RingPlane, bpms: Indices
) -> dict[str, Any]:
    """Return `fraction` if there is a beam size, and `beamlines` if there are any."""
    figures: dict[str, Any] = {}
    if sizes := config.planes[plane].beam_size_um:
        figures["fraction"] = beam_fraction(outcome.bpm_ibm_um, bpms, sizes, machine.shape[0])
    for beamline in config.beamlines:
        motion = outcome.beamlines.get(beamline.name)
        position, angle = motion or (None, None)
        figures.setdefault("beamlines", {})[beamline.name] = {
            "position": position,
            "angle": angle,
            "fraction": source_fraction(motion, beamline.beam(plane)) if motion else None,
        }
    return figures


def _beamline_in_words(beamline: Beamline, figures: dict[str, float | None]) -> str:
    if figures["position"] is None:
        return f"   beamline {beamline.name}: not known, as one of its BPMs is dead"
    words = (
        f"   beamline {beamline.name}: {figures['position']:.3g} um, {figures['angle']:.3g} urad"
    )
    if (fraction := figures["fraction"]) is None:
        return words
    verdict = "within" if fraction < beamline.limit_percent else "OVER"
    return f"{words}, {fraction:.3g} % of the beam, {verdict} its {beamline.limit_percent:g} %"


def _effort_in_words(name: str, effort: dict[str, float]) -> str:
    words = (
        f"   {name} array: up to {1e3 * effort['peak_amps']:.4g} mA, "
        f"{effort['clip_percent']:.3g} % of its clip"
    )
    if (percent := effort["slew_percent"]) is None:
        return words
    verdict = ", so its supplies FELL BEHIND" * (percent > 100)
    return f"{words}; asked for {float(f'{percent:.3g}'):g} % of its slew rate{verdict}"


def _in_words(plane: Plane, result: dict[str, Any], config: Config) -> list[str]:
    lines = [
        f"{plane}: {result['trip'] or result['state'].lower()}, with seed {result['seed']}",
        f"   IBM to {config.monitor.cutoff_hz:g} Hz: {result['ibm_um']:.3g} um, "
        f"against {result['ibm_open_um']:.3g} um with the loop open",
        f"   largest excursion: {result['worst_um']:.3g} um",
    ]
    lines += [_effort_in_words(name, effort) for name, effort in result["arrays"].items()]
    if "fraction" in result:
        lines.append(f"   IBM at the worst BPM: {result['fraction']:.3g} % of the beam's size")
    lines += [_beamline_in_words(b, result["beamlines"][b.name]) for b in config.beamlines]
    return lines + [f"   masked BPMs: {format_numbers(result['masked'])}"] * bool(result["masked"])


def _arrays(outcomes: dict[Plane, Outcome], config: Config) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "rate_hz": config.sample_rate_hz,
    }
    for plane, outcome in outcomes.items():
        arrays[f"{plane}_beam"] = outcome.beam_nm
        arrays[f"{plane}_bpms"] = outcome.bpm_nm
        arrays[f"{plane}_outputs"] = outcome.out_ua
    return arrays
