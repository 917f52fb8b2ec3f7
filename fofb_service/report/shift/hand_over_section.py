"""The words of the hand-over, with which the shift report opens."""

from ...config import format_numbers
from ..page import PageTable, Section
from .hand_over import HandOver, PlaneHandOver
from .period import Period

UNKNOWN = "unknown"
TUNING_WORDS = {
    "bandwidth_hz": "bandwidth {:.4g} Hz",
    "slow_bandwidth_hz": "slow array {:.4g} Hz",
    "mu": "μ = {:g}",
}
MOST_NAMED = 6  # of the alarms that are unknown; the page's end has them all


def hand_over_section(hand_over: HandOver, period: Period) -> Section:
    rows = [[alarm.pv, alarm.text] for alarm in hand_over.alarms]
    table = PageTable("Standing alarms", ["PV", "Cause"], rows, range(len(rows)))
    return Section("Hand-over", hand_over_facts(hand_over, period), [], [table] if rows else [])


def hand_over_facts(hand_over: HandOver, period: Period) -> dict[str, str]:
    if hand_over.time is None:
        return {"As of": "unknown, since nothing of this period was archived"}
    facts = {"As of": period.clock(hand_over.time)}
    if hand_over.time < period.end:
        facts["As of"] += ", when the archive breaks off. The state at the period's end is unknown"
    for name, plane in hand_over.planes.items():
        since = "" if plane.since is None else f", since at least {period.clock(plane.since)}"
        facts[f"{name.upper()} state"] = (plane.state or UNKNOWN) + since
    facts["Alarms"] = _alarms(hand_over)
    for name, plane in hand_over.planes.items():
        facts[f"{name.upper()} devices"] = _devices(plane)
    for name, plane in hand_over.planes.items():
        facts[f"{name.upper()} gains"] = _gains(plane, period)
    return facts


def _alarms(hand_over: HandOver) -> str:
    words = ", ".join(alarm.pv for alarm in hand_over.alarms)
    if not (unknown := hand_over.unknown_alarms):
        return words or "none"
    more = f" and {len(unknown) - MOST_NAMED} more" * (len(unknown) > MOST_NAMED)
    named = ", ".join(unknown[:MOST_NAMED])
    return f"{words or 'none of those that are archived'}. Unknown: {named}{more}"


def _devices(plane: PlaneHandOver) -> str:
    lists = {
        "BPMs off": None if plane.bpms_off is None else format_numbers(plane.bpms_off),
        "BPMs masked": plane.bpms_masked,
        "correctors off": (
            None if plane.correctors_off is None else format_numbers(plane.correctors_off)
        ),
    }
    said = (f"{what}: {numbers or UNKNOWN}" for what, numbers in lists.items() if numbers != "")
    return "; ".join(said) or "none is off or masked"


def _gains(plane: PlaneHandOver, period: Period) -> str:
    parts = [plane.gains or UNKNOWN]
    # A single array has no slow bandwidth, and its PV reads 0.
    known = {k: v for k, v in plane.tuning.items() if v or (k == "mu" and v is not None)}
    parts.append(", ".join(TUNING_WORDS[k].format(v) for k, v in known.items()) or "tuning unknown")
    if load := plane.load:
        parts.append(f"from {load.how} by {load.who}, at {period.clock(load.time)}")
    return "; ".join(parts)
