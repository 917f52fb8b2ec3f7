"""The shift report's words and tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...config import Plane
from ..page import Cell, Link, PageTable, Section, render_page
from .gather import STORE
from .hand_over_section import hand_over_section
from .lines import NewLine
from .period import duration
from .pictures import band_names, beamlines_picture, plane_picture, timeline
from .shift import PlaneShift, Shift
from .spans import Spans
from .trends import Trend

MOST_ROWS = 200
NO_FIGURE = "–"
REDUNDANT_ALARM_WORDS = (
    r"tripped: | \(sample \d+\)|the loop is open, though no operator opened it: "
)
"""The parts of an alarm that add nothing to an outage's other columns. The JSON keeps them."""
CONSEQUENCES = {
    "STATE": "The loop's states, outages and new lines are unknown.",
    "PERMIT": "Times without beam are not left out.",
    "EXCITING": "Times of excitation are not left out.",
    "HEARTBEAT": "A short gap in a long period may go unnoticed.",
    "ASD:LOG": "There are no spectra, and a gap in the archive may go unnoticed.",
    "FREQ:LOG": "There are no spectra.",
    "ASD:LOG:HZ": "A new line's frequency is known only roughly.",
    STORE: "Who loaded gains, or opened a loop, is unknown.",
}


def render_shift(shift: Shift, pages: Mapping[Path, Link | str]) -> str:
    """Return the shift report's page.

    `pages` gives each post-mortem's link, or says why it could not be drawn.
    """
    period = shift.coverage.period
    sections = [
        hand_over_section(shift.hand_over, period),
        Section("In brief", summary(shift), []),
        _loops(shift, pages),
        *([_beamlines(shift)] if shift.config.beamlines else []),
        *(_beam(shift, plane) for plane in shift.planes),
        _record(shift),
    ]
    introduction = (
        f"This covers {duration(period.seconds)}, until {period.clock(period.end)}, as the "
        f"PVs {shift.config.prefix}* were archived at {shift.archiver}."
    )
    return render_page(f"Orbit feedback, from {period.clock(period.start)}", introduction, sections)


def summary(shift: Shift) -> dict[str, str]:
    coverage, facts = shift.coverage, {}
    for name, plane in shift.planes.items():
        facts[f"{name.upper()} loop"] = _availability(plane, coverage.period.seconds)
    if shift.config.beamlines:
        facts["Beamlines"] = _verdict(shift)
    lines = [
        f"{_frequency(line)} in {name.upper()}"
        for name, plane in shift.planes.items()
        for line in (plane.new_lines.lines if plane.new_lines else [])
    ]
    unsought = [f"not sought in {n.upper()}" for n, p in shift.planes.items() if not p.new_lines]
    facts["New lines"] = "; ".join(lines + unsought) or "none"
    facts["Loads"] = ", ".join(f"{len(p.loads)} in {n.upper()}" for n, p in shift.planes.items())
    gaps = f"{_count(len(coverage.gaps), 'gap')}, of {duration(coverage.missing.seconds)} in all"
    facts["The archive"] = gaps if coverage.gaps else "no gaps found"
    if restarts := len(shift.unplaced_restarts):
        facts["The archive"] += f"; and {_count(restarts, 'restart')} that cannot be timed"
    if shift.lacks:
        facts["The archive"] += (
            f". This page lacks {_count(len(shift.lacks), 'source')}: see its end"
        )
    return facts


def _availability(plane: PlaneShift, seconds: float) -> str:
    closed, unknown = (plane.states[state].seconds / seconds for state in ("Closed", "Unknown"))
    if unknown == 1:
        return "its state is unknown"
    words = f"closed for {_percent(closed)} of the period"
    if unknown:
        words += f", and unknown for {_percent(unknown)}"
    if not plane.outages:
        return f"{words}; no outages"
    outages = _count(len(plane.outages), "outage")
    with_beam_s = sum(outage.with_beam_s for outage in plane.outages)
    return f"{words}; {outages} ({duration(with_beam_s)} with beam)"


def _verdict(shift: Shift) -> str:
    over, unjudged = [], []
    for name, plane in shift.planes.items():
        for key, each in plane.beamlines.items():
            if each.exceeded:
                over.append(f"{key} in {name.upper()}")
            elif not each.fraction:
                unjudged.append(f"{key} in {name.upper()}")
    if len(unjudged) == len(shift.planes) * len(shift.config.beamlines):
        return "no figures"
    words = f"over the limit at times: {', '.join(over)}" if over else "none reached its limit"
    return f"{words}; no figures for {', '.join(unjudged)}" if unjudged else words


def _loops(shift: Shift, pages: Mapping[Path, Link | str]) -> Section:
    period, planes = shift.coverage.period, shift.planes.items()
    states = ["Closed", "Open", "Held", "Tripped", "Offline", "Unknown"]
    shares = [
        [
            name.upper(),
            *(_percent(plane.states[state].seconds / period.seconds) for state in states),
            _percent(plane.closed_with_beam),
        ]
        for name, plane in planes
    ]
    outages: list[list[Cell]] = [
        [
            period.clock(outage.start),
            name.upper(),
            duration(outage.end - outage.start) + " or more" * (not outage.ended),
            duration(outage.with_beam_s),
            ", then ".join(outage.states),
            [
                re.sub(f"{name.upper()}: |{REDUNDANT_ALARM_WORDS}", "", outage.cause),
                *(_trip_page(file, pages) for file in outage.post_mortems),
            ],
        ]
        for name, outage in sorted(
            ((name, outage) for name, plane in planes for outage in plane.outages),
            key=lambda pair: pair[1].start,
        )
    ]
    loads = [
        [
            period.clock(load.time),
            name.upper(),
            load.id,
            load.how or "unknown",
            load.who or "unknown",
        ]
        for name, load in sorted(
            ((name, load) for name, plane in planes for load in plane.loads),
            key=lambda pair: pair[1].time,
        )
    ]
    alarms = [
        [period.clock(alarm.start), duration(alarm.end - alarm.start), alarm.pv, alarm.text]
        for alarm in shift.alarms
    ]
    after = [
        PageTable(
            "Share of the period", ["Plane", *states, "Closed, of the time with beam"], shares
        ),
        *_listing("Outages", ["From", "Plane", "For", "With beam", "State", "Cause"], outages),
        *_listing("Loads", ["At", "Plane", "Gains", "How", "Who"], loads),
        *_listing("Other alarms", ["From", "For", "PV", "Cause"], alarms),
    ]
    return Section("The loops", {}, [timeline(shift)], after)


def _trip_page(file: Path | None, pages: Mapping[Path, Link | str]) -> Link | str:
    if file is None:
        return "No page: its post-mortem is gone from the state folder, or was never written."
    page = pages.get(file, f"draw {file} with fofb report")
    return page if isinstance(page, Link) else f"No page: {page}."


def _beamlines(shift: Shift) -> Section:
    rows, bad = list[list[str]](), []
    for key in (beamline.name for beamline in shift.config.beamlines):
        for name, plane in shift.planes.items():
            each, over = plane.beamlines[key], NO_FIGURE
            if fraction := each.fraction:
                share = fraction.share_from(each.limit_percent)
                over = f"{_percent(share)} of {duration(fraction.seconds)}"
                over = over if share else "briefly" if each.exceeded else "never"
            if each.exceeded:
                bad.append(len(rows))
            means = _mean(each.position, "µm"), _mean(each.angle, "µrad"), _mean(fraction, "%")
            worst = _size(fraction.worst, "%") if fraction else NO_FIGURE
            rows.append([key, name.upper(), *means, worst, f"{each.limit_percent:g} %", over])
    headings = [
        "Beamline",
        "Plane",
        "Position",
        "Angle",
        "Mean",
        "Worst",
        "Limit",
        "Over the limit",
    ]
    table = PageTable("RMS motion at each source, and its share of the beam", headings, rows, bad)
    return Section("Beamlines", {}, [beamlines_picture(shift)], [table])


def _beam(shift: Shift, name: Plane) -> Section:
    plane, clock = shift.planes[name], shift.coverage.period.clock
    bands = band_names(shift.config.monitor).items()
    trends = {f"Motion, {words}": plane.motion[band] for band, words in bands}
    rows = [
        [what, _mean(trend, "µm"), _size(trend.worst, "µm"), clock(trend.worst_time)]
        if trend
        else [what, NO_FIGURE, NO_FIGURE, NO_FIGURE]
        for what, trend in (trends | {"The orbit's error": plane.orbit_error}).items()
    ]
    after: list[PageTable | str] = [
        PageTable("Motion and error", ["", "Mean", "Worst", "Worst at"], rows)
    ]
    if found := plane.new_lines:
        rows = [
            [_frequency(line), _size(line.um, "µm"), clock(line.first_seen), clock(line.last_seen)]
            for line in found.lines
        ]
        after += _listing("New lines", ["Frequency", "RMS", "First seen", "Last seen"], rows)
        after.append(
            "The closed loop's spectra were compared with those from {} to {}.".format(
                *map(clock, found.compared_with)
            )
        )
    else:
        after.append("There are too few spectra of the closed loop to seek new lines.")
    return Section(f"The beam in {name.upper()}", {}, [plane_picture(shift, name)], after)


def _record(shift: Shift) -> Section:
    coverage, period = shift.coverage, shift.coverage.period
    sees_beam = shift.config.permit and "PERMIT" not in shift.lacks
    sees_excitation = not any(name.endswith(":EXCITING") for name in shift.lacks)
    facts = {
        "No beam": _total(coverage.no_beam, bool(sees_beam), "PERMIT, and a [permit] table"),
        "Excited": _total(coverage.excited, sees_excitation, "EXCITING"),
        "Counted": f"{duration(coverage.counted.seconds)}. The figures of motion and of beamlines "
        f"leave out the gaps, and the two times above with the {duration(coverage.memory_s)} for "
        "which the average remembers them.",
    }
    if period.bin_s:
        facts["Resolution"] = (
            f"Trends are read every {duration(period.bin_s)}. A worst value takes in every sample "
            "of the steps that are wholly counted. The ends of a gap whose cause is that nothing "
            "was archived are known to one step."
        )
    gaps = [[period.clock(g.start), duration(g.end - g.start), g.cause] for g in coverage.gaps]
    after = list(_listing("Gaps", ["From", "For", "Cause"], gaps))
    after += [
        f"The archiver also restarted between {period.clock(start)} and {period.clock(end)}, or "
        "just outside the period. That gap is too short to be found among the other samples."
        for start, end in shift.unplaced_restarts
    ]
    if shift.lacks:
        rows = [
            [name, f"{why}. {CONSEQUENCES.get(name.removeprefix('X:').removeprefix('Y:'), '')}"]
            for name, why in shift.lacks.items()
        ]
        after.append(PageTable("What this page lacks", ["Source", "Why"], rows, range(len(rows))))
    return Section("The record", facts, [], after)


def _listing(
    title: str, headings: list[str], rows: Sequence[Sequence[Cell]]
) -> Iterator[PageTable | str]:
    yield PageTable(title, headings, rows[:MOST_ROWS]) if rows else f"{title}: none found."
    if len(rows) > MOST_ROWS:
        yield f"There are {len(rows) - MOST_ROWS:,} more, which --json gives."


def _total(spans: Spans, complete: bool, source: str) -> str:
    if complete:
        return duration(spans.seconds)
    return f"at least {duration(spans.seconds)}" if spans else f"unknown: it needs {source}"


def _frequency(line: NewLine) -> str:
    return f"{line.hz:.1f} Hz" if line.hz else "{:.0f} to {:.0f} Hz".format(*line.between_hz)


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _percent(share: float | None) -> str:
    """Format a share as a percentage, in which only none and all read as 0 and 100."""
    if share is None:
        return NO_FIGURE
    if share in (0, 1):
        return f"{100 * share:.0f} %"
    return "< 0.01 %" if share < 1e-4 else f"{min(100 * share, 99.99):.2f} %"


def _size(value: float, unit: str) -> str:
    return f"{value:#.3g} {unit}" if value < 99 else f"{value:,.0f} {unit}"


def _mean(trend: Trend | None, unit: str) -> str:
    return _size(trend.mean, unit) if trend else NO_FIGURE
