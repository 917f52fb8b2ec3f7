"""`fofb report`: gathers the sweeps and the emulator's runs, and writes the page."""

import sys

import numpy as np

from ..analysis import GateResult, Loop, analyse, describe, failures
from ..config import COMPENSATORS, Config, Plane, PlaneConfig, Tuning, format_lines
from ..design import Design, GainSet
from ..design import design as design_for
from ..emulator import closed_loop
from ..errors import FofbError
from ..files import replacing
from ..machine import RingPlane, Selection
from ..monitor import Welch, integrated_motion
from ..monitor.view import LogBins
from ..report import (
    BeamRun,
    Section,
    beam_figures,
    modes_picture,
    render_page,
    sweep,
    theory_figures,
)
from .card import CardVerdict
from .common import Arguments
from .gains import config_for_output, design_planes

DEFAULT_SAMPLES = 200_000
PLANE_TITLES = {"x": "Horizontal plane (x)", "y": "Vertical plane (y)"}
INTRODUCTION = (
    "The figures of Kempf, Goulart and Duncan, “Control of Cross-Directional Systems using the "
    "GSVD” (arXiv 2308.08631), for this configuration. They come from calculation and from the "
    "emulator, which plays a modelled or a recorded disturbance: none is a measurement of beam."
)
TRIALS = (
    "The tolerance, the robust peak and the matrix peak come from a few seeded trials, which are "
    "not proofs. The margins come from the eigenvalues of the loop's gain."
)


def write_report(arguments: Arguments) -> None:
    config = config_for_output(arguments)
    samples = samples_of(arguments.seconds, config.sample_rate_hz)
    if config.emulator.seed is None:  # every run must see the same disturbance
        config = config.model_copy(
            update={"emulator": config.emulator.model_copy(update={"seed": 0})}
        )
    designs = design_planes(config)
    card = CardVerdict.of(config, designs)
    sections = [_section(config, p, *designs[p], samples, card.describe(p)) for p in designs]
    page = render_page(f"Orbit feedback design: {arguments.config.name}", INTRODUCTION, sections)
    with replacing(arguments.output) as file:
        file.write(page.encode(errors="replace"))
    print(f"wrote {arguments.output}")


def samples_of(seconds: float | None, rate_hz: float) -> int:
    """Return the length of each run, from `--seconds`."""
    if seconds is not None and not 2000 <= seconds * rate_hz <= 1e7:
        raise FofbError("--seconds must give between 2,000 and 10,000,000 samples")
    return DEFAULT_SAMPLES if seconds is None else round(seconds * rate_hz)


def count_devices(gains: GainSet) -> str:
    counts = map(len, gains.selection.named.values())
    return "{} BPMs, {} slow and {} fast correctors".format(*counts)


def describe_tuning(table: PlaneConfig, gains: GainSet) -> str:
    tuning = f"bandwidth {table.bandwidth_hz:.4g} Hz, μ = {table.mu:g}"
    if len(gains.selection.fast):
        tuning += f", slow array {table.slow_bandwidth_hz:.4g} Hz, {table.input_compensator}"
    if gains.decimation > 1:
        tuning += f"; the slow work is done once in {gains.decimation} samples"
    if table.lines:
        tuning += f"; lines at {format_lines(table.lines)} Hz"
    return tuning


def progress(plane: Plane, doing: str) -> None:
    print(f"{plane}: {doing} ...", file=sys.stderr, flush=True)


def _section(
    config: Config, plane: Plane, machine: RingPlane, design: Design, samples: int, card: str
) -> Section:
    table, rate_hz, selection = config.planes[plane], config.sample_rate_hz, design.gains.selection

    def variant(devices: Selection = selection, **changes: object) -> GainSet:
        tuning = Tuning.model_validate(table.tuning.model_dump() | changes)
        return design_for(machine, table.with_tuning(tuning), devices).gains

    loops: dict[str, GainSet | None] = {"Loop open": None}
    if len(design.sigma_f):
        variants = {"no compensators": variant(input_compensator="none", mu=0.0)}
        variants |= {f"{c}, μ = {table.mu:g}": variant(input_compensator=c) for c in COMPENSATORS}
        loops["Single array"] = variant(selection.without(selection.fast))
        loops["Two arrays"] = design.gains
    else:
        variants = {"μ = 0": variant(mu=0.0), f"μ = {table.mu:g}": design.gains}
        loops["Single array"] = design.gains

    sweeps, runs = {}, {}
    for name, gains in variants.items():
        progress(plane, f"frequency response ({name.replace('μ', 'mu')})")
        sweeps[name] = sweep(Loop.on(gains, machine), rate_hz, lines=table.lines)
    for name, closed_on in loops.items():
        progress(plane, f"emulating {samples / rate_hz:g} s ({name.lower()})")
        runs[name] = _emulate(config, plane, machine, design, closed_on, samples)
    progress(plane, "drawing")
    analysis = analyse(design.gains, machine)
    pictures = theory_figures(design, machine, table, sweeps)
    if analysis.figures.stable:
        pictures.insert(1, modes_picture(design, machine, analysis))
    pictures += beam_figures(runs, machine.name_bpms(selection.bpms[:1]))
    return Section(
        PLANE_TITLES[plane], _facts(config, plane, machine, design, analysis, card), pictures
    )


def _emulate(
    config: Config,
    plane: Plane,
    machine: RingPlane,
    design: Design,
    gains: GainSet | None,
    samples: int,
) -> BeamRun:
    simulation, dsp = closed_loop(config, plane, machine, gains)
    bpms, length = design.gains.selection.bpms, samples // 4
    arrays = {"slow": gains.selection.slow, "fast": gains.selection.fast} if gains else {}
    arrays = {name: correctors for name, correctors in arrays.items() if len(correctors)}
    widths = [len(bpms), design.modes.shape[1], *map(len, arrays.values())]
    welch = Welch(sum(widths), config.sample_rate_hz, length, bins=length // 10 + 1)
    for start in range(-samples // 10, samples, 1000):  # the first tenth is for settling
        bpm_nm, out_ua = simulation.run(1000)
        orbit = bpm_nm[:, bpms]
        if start >= 0:
            outputs = (out_ua[:, correctors] for correctors in arrays.values())
            welch.feed(np.hstack([orbit, orbit @ design.modes, *outputs]) / 1e3)
    density, bins = welch.density(), LogBins(welch.frequency, per_decade=60)
    bpm_asd, mode_asd, *corrector_asd = np.split(bins.asd(np.sqrt(density)), np.cumsum(widths)[:-1])
    ibm = integrated_motion(density[: len(bpms)], welch.frequency[1])
    return BeamRun(
        bins.frequency,
        bpm_asd,
        np.array([bins.ibm(row) for row in ibm]),
        mode_asd,
        dict(zip(arrays, corrector_asd, strict=True)),
        tripped=dsp.port(plane).status().trip is not None,
    )


def _facts(
    config: Config,
    plane: Plane,
    machine: RingPlane,
    design: Design,
    analysis: GateResult,
    card: str,
) -> dict[str, str]:
    table, gains = config.planes[plane], design.gains
    f = analysis.figures
    failed = failures(f, config.limits, machine.matrix_error)
    conditions = zip(("X", "Σs", "Σf"), design.conditions.values(), strict=True)
    facts = {
        "Gain set": gains.id,
        "Gate": f"FAILS: {'; '.join(failed)}" if failed else "stable, and within the limits",
        "Card": card,
        "Matrix": machine.origin,
        "Devices": count_devices(gains),
        "Tuning": describe_tuning(table, gains),
        "Condition numbers": ", ".join(f"κ({name}) = {k:.4g}" for name, k in conditions if k),
    }
    if f.stable:
        words = describe(f, machine)
        facts |= {k[0].upper() + k[1:]: v for k, v in words.items()}
        facts["How far to trust them"] = TRIALS
    if warnings := machine.select()[1] + design.warnings + analysis.warnings:
        facts["Warnings"] = "; ".join(warnings)
    return facts
