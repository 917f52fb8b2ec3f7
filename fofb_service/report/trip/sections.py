"""The words of a trip's page, and the order of its parts."""

import re
from datetime import UTC, datetime

import numpy as np

from ...arrays import Floats
from ...config import format_numbers
from ...formats.names import printable
from ...machine.machine import orbit_modes
from ...postmortem import Command, PostMortem, Stop
from ...postmortem.oscillation import Oscillation, find_oscillation
from ..page import PageTable, Picture, Section, picture, render_page
from . import figures

LEAST_OSCILLATION_UM = 10.0
"""A smaller oscillation is not reported, as a healthy beam has some of a few µm."""
PERSISTING_FRACTION = 0.25
"""An oscillation goes on if it keeps this share of its amplitude. A loop may have doubled it."""
MOST_NAMED = 8
"""A longer list of devices gives only their numbers."""
PLANE_WORDS = {"x": "horizontal (X)", "y": "vertical (Y)"}


def trip_page(record: PostMortem, file_name: str) -> str:
    """Return the page as HTML. Its times are in this host's time zone."""
    stop, found = record.stop, oscillation_in(record)
    sections = [
        Section("What happened", _facts(record, found, file_name), _pictures(record, found)),
        _advice(stop),
        _circumstances(record),
    ]
    title = f"{stop.cause.title} (orbit feedback, {stop.plane.upper()})"
    return render_page(title, opening_sentence(stop), sections)


def opening_sentence(stop: Stop) -> str:
    what = re.sub(r"^tripped: | \(sample \d+\)$", "", stop.words)
    when = _local(stop.time)
    return printable(
        f"The {PLANE_WORDS[stop.plane]} loop stopped on {when:%Y-%m-%d} at {_clock(stop.time)} "
        f"{when:%Z}: {what}."
    )


def oscillation_in(record: PostMortem) -> Oscillation | None:
    if record.frame is None:
        return None
    orbit_um = record.orbit.values[: record.frame + 1, record.orbit.used]
    return find_oscillation(orbit_um, record.rate_hz, LEAST_OSCILLATION_UM)


def _local(unix_time: float) -> datetime:
    return datetime.fromtimestamp(unix_time, UTC).astimezone()


def _clock(unix_time: float) -> str:
    return f"{_local(unix_time):%H:%M:%S.%f}"[:-3]


def _facts(record: PostMortem, found: Oscillation | None, file_name: str) -> dict[str, str]:
    stop, known = record.stop, record.circumstances
    facts = {
        "Cause": f"{stop.cause.name} ({stop.cause.title})",
        "Device": stop.named_device or "This cause names none.",
        "First": stop.cause.first_check(stop.numbered_device),
    }
    if record.frame is not None:
        facts["Oscillation"] = _oscillation_words(record, found)
        # A lost beam's readings fade, so only the first few are motionless at the stop.
        samples = {"at the stop": record.frame, "at the end": len(record.time_ms) - 1}
        still = {when: record.still_bpms(sample).tolist() for when, sample in samples.items()}
        if any(still.values()):
            facts |= {
                f"Motionless {when}": _name_bpms(bpms, record) for when, bpms in still.items()
            }
        if len(repeating := record.repeating_bpms):
            facts["Repeating at the stop"] = _name_bpms(repeating.tolist(), record)
    if known:
        if known.masked:
            facts["Masked"] = _name_bpms([number - 1 for number in known.masked], record)
        facts["Currents"] = "They were held." if known.held else "They went to zero."
        device = stop.device if stop.cause.device_kind == "corrector" else None
        if device is not None and device < known.shape[1]:
            facts["Its setpoint"] = (
                f"{known.setpoints_ua[device] / 1e6:+.3f} A from the slow feedback, with a limit "
                f"of {known.corrector_limit_ua[device] / 1e6:g} A"
            )
    seconds = len(record.time_ms) / record.rate_hz
    facts["Record"] = f"{seconds:.2f} s at {record.rate_hz:g} Hz, from {file_name}"
    if gaps := _shortcomings(record):
        facts["Note"] = " ".join(gaps)
    return {name: printable(words) for name, words in facts.items()}


def _name_bpms(indices: list[int], record: PostMortem) -> str:
    known, used = record.circumstances, record.orbit.devices[record.orbit.used].tolist()
    if not indices:
        return "None"
    if indices == used and len(used) > MOST_NAMED:
        return f"All {len(used)} {'controlled ' * bool(known)}BPMs"
    numbers = format_numbers(index + 1 for index in indices)
    if known and len(indices) <= MOST_NAMED and all(known.bpm_names[i] for i in indices):
        numbers = ", ".join(f"{i + 1} [{known.bpm_names[i]}]" for i in indices)
    return f"BPM{'s' * (len(indices) > 1)} {numbers}"


def _shortcomings(record: PostMortem) -> list[str]:
    stop, notes = record.stop, []
    if record.frame is None:
        notes.append("The stream has no frames from the stop itself, so these are from near it.")
    elif not record.exact:
        notes.append("A clock has placed the stop in the stream, to within about 0.1 s.")
    if stop.cause.name in ("RESTART", "UNSEEN"):
        notes.append("The time is when the IOC last saw the loop running.")
    if record.left_out_s:
        notes.append(f"Another {record.left_out_s:.2f} s, far away or past a gap, are not drawn.")
    signals = record.orbit if stop.cause.device_kind == "BPM" else record.currents
    if stop.device is not None and signals.column(stop.device) is None:
        notes.append(f"The file does not have {stop.numbered_device}.")
    if not len(record.currents.devices):
        notes.append("The file has no currents.")
    return notes


def _oscillation_words(record: PostMortem, found: Oscillation | None) -> str:
    if found is None:
        return f"None of over {LEAST_OSCILLATION_UM:g} µm was found before the stop."
    bpm = record.orbit.devices[record.orbit.used][np.abs(found.pattern).argmax()] + 1
    words = f"{found.hz:.3g} Hz, of {found.amplitude_um[-1]:.0f} µm at BPM {bpm} in its last cycle"
    if (shares := _mode_shares(record, found)) is not None:
        words += f", with {100 * shares.max():.0f} % of its power in mode {shares.argmax() + 1}"
    if found.growth_s is None:
        words += ". It was not seen to grow gradually."
    else:
        words += f". It grew by a factor of e every {1e3 * found.growth_s:.3g} ms."
    later = record.tail(record.orbit)[:, record.orbit.used] @ found.pattern
    if len(later) < record.rate_hz / found.hz:  # less than a cycle tells nothing
        return words
    later_um = np.sqrt(2) * later.std() / (found.pattern @ found.pattern)
    if later_um > PERSISTING_FRACTION * found.amplitude_um[-1]:
        return f"{words} It went on without the loop, at {later_um:.0f} µm."
    return f"{words} It died away once the loop had stopped."


def _mode_shares(record: PostMortem, found: Oscillation) -> Floats | None:
    """Return the share of its power in each mode, numbered as the MODE PV numbers them."""
    known, orbit = record.circumstances, record.orbit
    if not known or record.response is None or record.scale is None:
        return None
    bpms, correctors = orbit.devices[orbit.used], np.array(known.slow + known.fast) - 1
    if sorted(known.bpms) != (bpms + 1).tolist():
        return None
    modes = orbit_modes(record.response[np.ix_(bpms, correctors)] / record.scale[correctors])
    return np.asarray((found.pattern @ modes) ** 2 / (found.pattern @ found.pattern))


def _pictures(record: PostMortem, found: Oscillation | None) -> list[Picture]:
    stop = record.stop
    pictures = [
        picture(
            figures.overview(record),
            "The orbit and the currents" if len(record.currents.devices) else "The orbit",
            "Orange is the device that the stop names, or else the one that had moved the "
            "furthest. The orbit is what the BPMs read, which is not the beam if they had failed. "
            "While the reference is ramped, or the orbit drawn in, the DSP measures from the ramp "
            "and not from REF, so its figure may differ.",
        )
    ]
    signals = record.orbit if stop.cause.device_kind == "BPM" else record.currents
    if (column := signals.column(stop.device)) is not None:
        pictures.append(
            picture(
                figures.neighbours(record, signals, column),
                printable(
                    f"{stop.named_device[0].upper()}{stop.named_device[1:]} and its neighbours"
                ),
                "They share one scale, which fits what came before the stop. So the traces may "
                "leave the picture after it.",
            )
        )
    caption = (
        "Before is the mean of the 50 ms that lead up to the close view, and after is that of the "
        "record's last 50 ms. A mean shows no oscillation."
    )
    if figures.steered_um(record) is not None:
        caption += (
            " Below is how far the change of the currents, from before to the stop, would move the "
            "beam by the matrix. That prediction uses no BPM's reading, so it holds even if the "
            "readings were false. It assumes that every corrector works."
        )
    pictures.append(picture(figures.ring(record), "The orbit round the ring", caption))
    if found:
        pictures.append(
            picture(
                figures.oscillation(record, found, _mode_shares(record, found)),
                "The growing mode" if found.growth_s else "The oscillation",
                "An unstable loop gives an amplitude that rises along a straight line on this "
                "scale, until the readings clip, and that dies away once the loop has stopped.",
            )
        )
    return pictures


def _advice(stop: Stop) -> Section:
    device, quote = stop.numbered_device or stop.cause.some_device, f"{stop.plane.upper()}:{{}}"
    rows = []
    for number, reason in enumerate(stop.cause.reasons, 1):
        rows.append([f"Reason {number}", f"{reason.what} {reason.sign}"])
        rows.append(["Its way back", reason.way_back(device, quote)])
    table = PageTable("The likely reasons, and how to tell them apart", [], rows)
    return Section("What to do", {}, [], [stop.cause.first_check(device), table])


def _circumstances(record: PostMortem) -> Section:
    title = "The gains and the last commands"
    if not (known := record.circumstances):
        words = "This file does not have them. The command “fofb history” lists both."
        return Section(title, {}, [], [words])
    facts = {printable(k[:1].upper() + k[1:]): printable(v) for k, v in known.gains.items()}
    counts = len(known.bpms), len(known.slow), len(known.fast)
    facts["Devices"] = "{} BPMs, {} slow and {} fast correctors".format(*counts)
    if known.commands is None:
        return Section(title, facts, [], ["The store could not be read for the last commands."])
    latest_first = known.commands[::-1]
    table = PageTable(
        "The last commands, latest first",
        ["When", "Who", "PV", "Value and outcome"],
        [_command_row(command) for command in latest_first],
        [row for row, command in enumerate(latest_first) if not command.ok],
    )
    return Section(title, facts, [], [table])


def _command_row(command: Command) -> list[str]:
    when = f"{_local(command.time):%Y-%m-%d} {_clock(command.time)}"
    outcome = f"{command.value}: " * (command.value not in ("1", "Tripped")) + command.outcome
    return [printable(cell) for cell in (when, command.who, command.pv, outcome)]
