"""Modulo scheduling: finds when each step of a loop issues, on one side of the core.

A new element starts every `interval` cycles, so steps whose times differ by a multiple of that
issue together, and must not want the same unit. No register is renamed, so a value must have been
read for the last time before the next element's lands on it.
"""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fofb_service.arrays import Floats

from .loops import RESULTS, Loop, Step

LONGEST_INTERVAL, LONGEST_BODY = 14, 48  # cycles, that the SPLOOP buffer holds
TRIES, PLACINGS_IN_A_TRY = 16, 300


@dataclass(frozen=True)
class Schedule:
    interval: int
    times: list[int]
    """The cycle in which each step issues, from the element's first."""
    units: list[str]
    lives: dict[str, range]
    """The cycles in which each variable holds its register."""


def _registers(loop: Loop, name: str) -> set[str]:
    """The halves that a name stands for. Arguments, constants and results have none."""
    variable, _, half = name.partition(".")
    if variable not in loop.variables:
        return set()
    return {name} if half or not loop.variables[variable] else {f"{name}.lo", f"{name}.hi"}


def _first_landing(step: Step) -> int:
    return step.timing.latency - (step.timing.is_wide and not step.array)


def _orderings(loop: Loop) -> Iterator[tuple[int, int, int]]:
    """Each (i, j, gap) such that step j must issue at least `gap` cycles after step i."""
    writes = [_registers(loop, step.result or "") for step in loop.steps]
    reads = [set[str]().union(*(_registers(loop, n) for n in s.reads)) for s in loop.steps]
    for (i, early), (j, late) in itertools.combinations(enumerate(loop.steps), 2):
        if writes[i] & reads[j]:
            yield i, j, early.timing.latency
        if reads[i] & writes[j]:
            yield i, j, early.timing.busy - _first_landing(late)
        if writes[i] & writes[j]:
            yield i, j, early.timing.latency - _first_landing(late) + 1
        if early.array and early.array == late.array and not (early.result and late.result):
            yield i, j, 1


def _uses(loop: Loop, variable: str) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
    """The steps that make a variable hold its register, and the first and last cycles of that."""
    starts, ends = [], []
    for i, step in enumerate(loop.steps):
        if (step.result or "").partition(".")[0] == variable:
            starts.append((i, _first_landing(step)))
            ends.append((i, step.timing.latency))
        if any(name.partition(".")[0] == variable for name in step.reads):
            ends.append((i, step.timing.busy - 1))
    return starts, ends


def _least_gaps(loop: Loop, interval: int) -> Floats | None:
    """How long after each step each other one must come, or None if that cannot be met."""
    if any(step.result in RESULTS and step.timing.latency > interval for step in loop.steps):
        return None
    count = len(loop.steps)
    gaps = np.where(np.eye(count), 0, -np.inf)
    for i, j, gap in _orderings(loop):
        gaps[i, j] = max(gaps[i, j], gap)
    for variable in loop.variables:
        for (j, start), (i, end) in itertools.product(*_uses(loop, variable)):
            gaps[i, j] = max(gaps[i, j], end - start + 1 - interval)
    for k in range(count):
        gaps = np.maximum(gaps, gaps[:, [k]] + gaps[[k]])
    return None if gaps.diagonal().any() else gaps


def _claims(step: Step, unit: str, time: int, interval: int) -> set[tuple[str, int]]:
    """The unit's cycles that a step takes, and those of the port that writes its result."""
    claims = {(unit, (time + k) % interval) for k in range(step.timing.busy)}
    if unit != "d":
        landings = range(time + _first_landing(step), time + step.timing.latency + 1)
        claims |= {(f"{unit} port", cycle % interval) for cycle in landings}
    return claims


def _has_enough_units(loop: Loop, interval: int) -> bool:
    return all(
        sum(s.timing.busy for s in loop.steps if set(s.timing.units) <= set(units))
        <= interval * len(units)
        for units in ("l", "s", "m", "d", "ls", "lsd")
    )


def _search(
    loop: Loop, interval: int, gaps: Floats, length: int, rng: random.Random
) -> dict[int, tuple[int, str]] | None:
    """A depth-first search for each step's time and unit, which gives up after a while."""
    placings = itertools.count()
    choosiness = [len(step.timing.units) + 3 * rng.random() for step in loop.steps]

    def place(
        placed: dict[int, tuple[int, str]], taken: set[tuple[str, int]], low: Floats, high: Floats
    ) -> dict[int, tuple[int, str]] | None:
        choices = {
            i: [
                (time, unit)
                for time in range(int(low[i]), int(min(high[i], low[i] + 2 * interval)) + 1)
                for unit in step.timing.units
                if not taken & _claims(step, unit, time, interval)
            ]
            for i, step in enumerate(loop.steps)
            if i not in placed
        }
        if not choices:
            return placed
        i = min(choices, key=lambda i: len(choices[i]) * choosiness[i])
        for time, unit in sorted(choices[i], key=lambda choice: choice[0] + 4 * rng.random()):
            if next(placings) > PLACINGS_IN_A_TRY:
                break
            claimed = taken | _claims(loop.steps[i], unit, time, interval)
            window = np.maximum(low, time + gaps[i]), np.minimum(high, time - gaps[:, i])
            if found := place(placed | {i: (time, unit)}, claimed, *window):
                return found
        return None

    return place({}, set(), gaps.max(axis=0), length - 1 - gaps.max(axis=1))


def schedule(loop: Loop) -> Schedule:
    """The shortest interval that the search finds, with a body that is not needlessly long."""
    rng = random.Random(0)
    for interval in range(1, LONGEST_INTERVAL + 1):
        gaps = _least_gaps(loop, interval) if _has_enough_units(loop, interval) else None
        if gaps is None:
            continue
        # Beyond an interval of 8, SPKERNEL's field counts only up to four more stages.
        longest = min(LONGEST_BODY, 5 * interval - 1) if interval > 8 else LONGEST_BODY
        for slack in range(1, TRIES + 1):
            length = min(int(gaps.max()) + 1 + slack, longest)
            if found := _search(loop, interval, gaps, length, rng):
                first = min(time for time, _ in found.values())
                times = [found[i][0] - first for i in range(len(found))]
                units = [found[i][1] for i in range(len(found))]
                return Schedule(interval, times, units, _lives(loop, times))
    raise ValueError(f"{loop.name} does not fit the SPLOOP buffer")


def _lives(loop: Loop, times: list[int]) -> dict[str, range]:
    lives = {}
    for variable in loop.variables:
        starts, ends = ([times[i] + k for i, k in uses] for uses in _uses(loop, variable))
        lives[variable] = range(min(starts), max(ends) + 1)
    return lives
