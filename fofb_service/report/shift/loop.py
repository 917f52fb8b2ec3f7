"""The history of a plane's loop: its states, outages and loads, and the alarms."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path

from ...store import Load
from .coverage import Coverage
from .series import Series, Step
from .spans import Spans
from .trips import PostMortemFiles

STATES = ("Offline", "Open", "Closed", "Tripped", "Held")  # the enum of STATE
CLOSED = STATES.index("Closed")
CAUSES = {"Offline": "ALARM:DSP", "Open": "ALARM:LOOP", "Tripped": "ALARM:TRIP"}
COMMANDS = {"LOOP": "opened by", "HOLD": "held by", "RESET": "reset after a trip by"}
BEGAN_UNSEEN = "it began before the period, or in a gap"
LATENCY_S = 5.0  # from the store's record of a command to its effect on a PV, apart from any ramp
_ADVISED = re.compile(r"(?s)(.*\(sample \d+\)|.*?)\. [A-Z].* TRIP:ADVICE has the way back")

Write = tuple[float, str, str]
"""A write to a PV, as its Unix time, the PV's name and who wrote it."""


@dataclass(frozen=True)
class Outage:
    start: float
    end: float
    with_beam_s: float
    states: list[str]
    cause: str
    ended: bool
    """True if the loop closed again before the period's end or a gap."""
    post_mortems: list[Path | None]
    """The file of each trip, or None where that is gone; and that of any other stop with one."""


@dataclass(frozen=True)
class GainsLoaded:
    time: float
    id: str
    how: str | None
    who: str | None
    """The author of the load. It is None, as is `how`, for a load that the store does not know."""


@dataclass(frozen=True)
class Alarm:
    start: float
    end: float
    pv: str
    text: str


def without_advice(alarm: str) -> str:
    """Return what a stop's alarm says has happened, without what it says to do."""
    return found[1] if (found := _ADVISED.fullmatch(alarm)) else alarm


def outages(
    state: Series,
    coverage: Coverage,
    alarms: Mapping[str, Series],
    writes: Sequence[Write],
    ramp_s: float,
    files: PostMortemFiles,
) -> Iterator[Outage]:
    """Yield each stretch of recorded time for which the loop was not closed.

    `alarms` is by state.
    """
    for start, end in coverage.recorded:
        known = (step for step in state.steps(start, end) if step.value in range(len(STATES)))
        for closed, group in groupby(known, lambda step: step.value == CLOSED):
            if closed:
                continue
            steps = [Step(first, last, STATES[int(value)]) for first, last, value in group]
            texts = [
                without_advice(alarm.value)
                for step in steps
                if step.value in alarms
                for alarm in alarms[step.value].steps(max(step.start, start), min(step.end, end))
            ]
            cause = "; ".join(dict.fromkeys(filter(None, texts)))
            began, asked = steps[0].start, not cause and steps[0].value in ("Open", "Held")
            for time, name, who in writes:
                if asked and began - ramp_s - LATENCY_S <= time <= began:
                    cause = f"{COMMANDS[name.rpartition(':')[2]]} {who}"
            span = max(began, start), min(steps[-1].end, end)
            yield Outage(
                *span,
                (Spans([span]) - coverage.no_beam).seconds,
                list(dict.fromkeys(step.value for step in steps)),
                cause or (BEGAN_UNSEEN if began <= start else "none is recorded"),
                ended=steps[-1].end < end,
                post_mortems=list(_post_mortems(steps, state, alarms["Tripped"], ramp_s, files)),
            )


def _post_mortems(
    steps: Sequence[Step], state: Series, trips: Series, ramp_s: float, files: PostMortemFiles
) -> Iterator[Path | None]:
    """Yield the files of an outage's stops. One precedes its step, and follows the step before."""
    for position, (name, group) in enumerate(groupby(steps, lambda step: step.value)):
        step = next(group)
        if name != "Tripped" and position:
            continue
        before = state.before(step.start)
        start = max(before, step.start - ramp_s - LATENCY_S)
        end = min(step.end, step.start + LATENCY_S)
        if name == "Tripped":
            alarms = [alarm.value for alarm in trips.steps(step.start, step.end) if alarm.value]
            yield files.find(start, end, alarms[-1] if alarms else "")
        elif file := files.find(start, end, ""):
            yield file


def loads(stored: Sequence[Load], running: Series, start: float, end: float) -> list[GainsLoaded]:
    """Return the period's loads from the store, and any other change of GAINS_RBV."""
    found = [GainsLoaded(load.time, load.id, load.how, load.who) for load in stored]
    for before, after in pairwise(step for step in running.steps() if step.value):
        # The archive may hear of a load much later, after a gap.
        if after.value != before.value and not any(
            load.id == after.value and before.start <= load.time <= after.start + LATENCY_S
            for load in stored
        ):
            found.append(GainsLoaded(after.start, after.value, None, None))
    return sorted((load for load in found if start <= load.time < end), key=lambda load: load.time)


def episodes(name: str, alarm: Series, recorded: Spans) -> Iterator[Alarm]:
    """Yield each stretch of recorded time for which an alarm stood, with its last words."""
    for start, end in Spans((s.start, s.end) for s in alarm.steps() if s.value) & recorded:
        yield Alarm(start, end, name, list(alarm.steps(start, end))[-1].value)
