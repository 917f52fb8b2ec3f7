"""Gathers what a post-mortem holds beside the stream: what ran, and the last commands."""

import asyncio

from ...analysis import describe
from ...config import format_lines
from ...dsp import Bank
from ...errors import FofbError
from ...postmortem import Circumstances, Command, Stop
from ...store import GatedGains
from ..context import PlaneContext

COMMANDS = 12
SEARCHED_ENTRIES = 100
"""The number of audit entries that are searched for the last commands. They include the other
plane's."""
STORE_WAIT_S = 3.0
"""A post-mortem waits this long for the store, which is just over SQLite's wait for a lock."""
LONGEST_VALUE = 60
CLOCK_ERROR_S = 0.1
"""A command that seems to come this soon after a stop may have come before it."""


def circumstances_of(plane: PlaneContext, gated: GatedGains | None) -> Circumstances | None:
    """Return what runs now, with no commands. `gated` is the store's record of the last gains."""
    status, bank, machine = plane.dsp.status, plane.dsp.last_bank, plane.machine
    if not (status and bank) or len(plane.dsp.setpoints_ua) != machine.shape[1]:
        return None
    selection, limits = bank.gains.selection, bank.protection
    return Circumstances(
        gains=_gains_in_words(bank, gated),
        bpms=(selection.bpms + 1).tolist(),
        slow=(selection.slow + 1).tolist(),
        fast=(selection.fast + 1).tolist(),
        masked=[bpm + 1 for bpm in status.masked if bpm < machine.shape[0]],
        held=status.held,
        trip_nm=limits.trip_nm,
        reference_nm=bank.reference_nm.tolist(),
        setpoints_ua=plane.dsp.setpoints_ua.tolist(),
        corrector_limit_ua=limits.corrector_limit_ua.tolist(),
        bpm_names=machine.bpm_names.tolist(),
        corrector_names=machine.corrector_names.tolist(),
        commands=None,
    )


async def last_commands(plane: PlaneContext, stop: Stop) -> list[Command] | None:
    """Return the plane's last audited writes up to a stop, or None if the store does not answer."""
    try:
        async with asyncio.timeout(STORE_WAIT_S):
            entries = await plane.store.call(lambda store: store.audit(SEARCHED_ENTRIES))
    except (FofbError, TimeoutError):
        return None
    other_plane = "X:" if plane.name == "y" else "Y:"
    commands = [
        Command(
            time=entry.time,
            who="@".join(filter(None, [entry.user, entry.host])),
            pv=entry.name,
            value=entry.value[:LONGEST_VALUE] + "..." * (len(entry.value) > LONGEST_VALUE),
            ok=entry.ok,
            outcome=entry.outcome,
        )
        for entry in sorted(entries, key=lambda entry: entry.time)
        if entry.time < stop.time + CLOCK_ERROR_S
        and not entry.name.startswith(other_plane)
        and entry.outcome != stop.words
    ]
    return commands[-COMMANDS:]


def _gains_in_words(bank: Bank, gated: GatedGains | None) -> dict[str, str]:
    gains, tuning = bank.gains, bank.gains.tuning
    settings = f"BW {tuning.bandwidth_hz:.4g} Hz, MU {tuning.mu:g}"
    if len(gains.selection.fast):
        settings += f", BW:SLOW {tuning.slow_bandwidth_hz or 0:.4g} Hz, {tuning.input_compensator}"
    if tuning.lines:
        settings += f", lines at {format_lines(tuning.lines)} Hz"
    words = {"gain set": gains.id, "tuning": settings}
    if gated and gated.gains.id == gains.id:
        words["matrix"] = gated.machine.origin
        if gated.figures.stable:
            figures = describe(gated.figures, gated.machine)
            words |= {f"{key}, on the model": figures[key] for key in ("peak of S", "margins")}
    return words
