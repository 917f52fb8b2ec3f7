"""The page that overlays several designs, as the paper's figure of ASD and IBM does."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..analysis import Figures
from ..arrays import Floats
from ..formats.names import printable
from ..machine import ARRAY_NAMES
from .page import COLOURS, PageTable, Picture, Section, label, panels, picture
from .theory import Sweep

# A design may hide the one before it, so each has its own dashes as well as its own colour.
STYLES = tuple(
    {"color": colour, "linestyle": dashes}
    for colour, dashes in zip(
        (*COLOURS[1:], "#cc79a7", "#e69f00", "#56b4e9"), ("-", "--", "-.") * 2, strict=True
    )
)
MAX_DESIGNS = len(STYLES)
ROW_INCHES = 2.4
LEAST_ASD = 1e-9  # a still beam has no place on a logarithmic axis
NO_FIGURE = "–"


@dataclass(frozen=True, eq=False)
class ComparedRun:
    """The true beam and the currents in one run of the emulator."""

    hz: Floats
    asd: Floats
    """The chosen BPMs x `hz`, in µm/√Hz."""
    ibm: Floats
    """The chosen BPMs x `hz`, in µm."""
    motion_um: float
    """The IBM at the highest frequency, as an RMS over the BPMs that any design controls."""
    rms_ma: dict[str, float]
    """The largest standard deviation of a corrector's current, for each array in use."""
    peak_ma: dict[str, float]
    """The largest magnitude of a corrector's current, for each array in use."""
    trip: str
    """The description of the trip, which is empty if the loop did not trip."""


@dataclass(frozen=True, eq=False)
class ComparedDesign:
    """The design for one plane of a configuration: how it is tuned, its margins, and how it ran."""

    name: str
    description: str
    figures: Figures
    failures: list[str]
    """The reasons why the gate would refuse the design."""
    sweep: Sweep
    run: ComparedRun


def comparison_section(
    title: str, bpms: Sequence[str], opened: ComparedRun, designs: Sequence[ComparedDesign]
) -> Section:
    """Return the section that compares one plane's designs.

    `bpms` names the rows of the runs' spectra, and `opened` is the run with the loop open.
    """
    facts = {printable(design.name): printable(design.description) for design in designs}
    after: list[PageTable | str] = [_table(opened, designs)]
    for design in designs:
        if design.failures:
            after.append(printable(f"{design.name} fails the gate: {'; '.join(design.failures)}."))
        if design.run.trip:
            words = "so its curves and currents are not those of a closed loop"
            after.append(printable(f"{design.name} {design.run.trip}, {words}."))
    return Section(title, facts, [_overlay(bpms, opened, designs), _sensitivity(designs)], after)


def _overlay(
    bpms: Sequence[str], opened: ComparedRun, designs: Sequence[ComparedDesign]
) -> Picture:
    figure, all_axes = panels(2, len(bpms), sharex=True, sharey="col")
    figure.set_figheight(1 + ROW_INCHES * len(bpms))
    runs = [opened, *(design.run for design in designs)]
    for row, (name, asd, ibm) in enumerate(zip(bpms, all_axes[::2], all_axes[1::2], strict=True)):
        for run, style in zip(runs, [{"color": COLOURS[0]}, *STYLES], strict=False):
            asd.loglog(run.hz, run.asd[row].clip(min=LEAST_ASD), linewidth=1, **style)
            ibm.semilogx(run.hz, run.ibm[row], **style)
        for axes, quantity in [(asd, "ASD (µm/√Hz)"), (ibm, "IBM (µm)")]:
            label(axes, quantity, "Frequency (Hz)" * (row == len(bpms) - 1))
            axes.set_title(printable(name), parse_math=False, fontsize="medium")
    all_axes[1].set_ylim(bottom=0)
    names = [design.name + " (tripped)" * bool(design.run.trip) for design in designs]
    _legend(figure, all_axes[1].lines, ["Loop open", *names])
    return picture(
        figure,
        "Beam motion in the emulator",
        "The amplitude spectral density (ASD) of the true beam is on the left, and its integrated "
        "motion (IBM) is on the right. Every run had the same disturbance and BPM noise.",
    )


def _sensitivity(designs: Sequence[ComparedDesign]) -> Picture:
    figure, (largest, smallest) = panels(2)
    for design, style in zip(designs, STYLES, strict=False):
        largest.semilogx(design.sweep.hz, design.sweep.largest_db, **style)
        smallest.semilogx(design.sweep.hz, design.sweep.smallest_db, **style)
    label(largest, "S (dB)", title="Largest singular value")
    label(smallest, "S (dB)", title="Smallest singular value")
    names = [design.name + " (unstable)" * (not design.figures.stable) for design in designs]
    _legend(figure, largest.lines, names)
    return picture(
        figure,
        "Sensitivity",
        "The loop multiplies any disturbance at its own BPMs by a factor between these two. Like "
        "the margins below, they are calculated on each design's own model of the ring.",
    )


def _legend(figure: Any, curves: Sequence[Any], names: Sequence[str]) -> None:
    """Name the curves. Matplotlib would hide a label that starts with `_`, and parse a `$`."""
    legend = figure.legend(curves, ["name"] * len(names), loc="outside upper center", ncols=3)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=printable(name), parse_math=False)


def _table(opened: ComparedRun, designs: Sequence[ComparedDesign]) -> PageTable:
    def margin(words: Callable[[Figures], str]) -> list[str]:
        return [NO_FIGURE, *(words(d.figures) if d.figures.stable else NO_FIGURE for d in designs)]

    runs = [opened, *(design.run for design in designs)]
    verdicts = ("fails" if design.failures else "passes" for design in designs)
    rows = {
        "Gate": [NO_FIGURE, *verdicts],
        "Peak of S": margin(lambda f: f"{f.peak_db:.2f} dB at {f.peak_hz:.4g} Hz"),
        "Low peak of S": margin(lambda f: f"{f.low_peak_db:.2f} dB at {f.low_peak_hz:.3g} Hz"),
        "Robust peak of S": margin(lambda f: _figure(f.robust_peak_db, "dB")),
        "Median mode's bandwidth": margin(lambda f: _figure(f.median_bandwidth_hz, "Hz")),
        "Delay margin": margin(lambda f: _figure(f.delay_margin, "samples")),
        "Gain margin": margin(lambda f: _figure(f.gain_margin, "times")),
        "IBM, RMS over the controlled BPMs": [_figure(run.motion_um, "µm") for run in runs],
    }
    for array in ARRAY_NAMES:
        rows[f"Largest RMS current, {array}"] = [_figure(r.rms_ma.get(array), "mA") for r in runs]
        rows[f"Largest current, {array}"] = [_figure(r.peak_ma.get(array), "mA") for r in runs]
    return PageTable(
        "Sensitivity, margins and currents",
        ["", "Loop open", *(printable(design.name) for design in designs)],
        [[name, *cells] for name, cells in rows.items() if set(cells) != {NO_FIGURE}],
    )


def _figure(value: float | None, unit: str) -> str:
    if value is None:
        return NO_FIGURE
    return f"{value:.3g} {unit}" if value < 100 else f"{value:,.0f} {unit}"
