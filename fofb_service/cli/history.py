"""`fofb history`: reads the store, beside a running IOC or without one."""

import sqlite3
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from ..config import PLANES, Plane, format_lines, format_numbers
from ..errors import FofbError
from ..store import GatedGains, Settings, Store
from .common import Arguments, config_of, show

Output = tuple[dict[Any, Any], list[str]]


def history(arguments: Arguments) -> None:
    """List the gain sets that were loaded, compare two of them, or show the audit trail.

    The command reads the store in the configuration's `state_dir`, whether or not the IOC is
    running. The audit trail says who wrote what to which PV. With `--audit --json`, its entries are
    under the key `audit`.
    """
    config = config_of(arguments)
    store = Store(config.state_dir, read_only=True)
    if not store.path.exists():
        raise FofbError(f"there is no store in {config.state_dir}: the IOC has not run with it")
    try:
        if arguments.ids:
            output = _compare(store, *arguments.ids)
        else:
            output = (_audit if arguments.audit else _list)(store, arguments.limit)
    except sqlite3.Error as error:
        raise FofbError(f"cannot read the store {store.path}: {error}") from error
    show(arguments, *output)


def _clock(instant: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(instant))


def _printable(line: str) -> str:
    """Escape control characters.

    Clients choose their own names, which must not drive the reader's terminal.
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def _list(store: Store, limit: int) -> Output:
    results: dict[Plane, list[dict[str, Any]]] = {}
    lines = []
    for plane in PLANES:
        results[plane] = []
        for load in store.loads(plane, limit):
            facts = store.facts(plane, load.id)
            tuning = {k: v for k, v in facts["settings"].items() if not isinstance(v, list)}
            tuning["lines"] = format_lines(Settings.from_dict(facts["settings"]).tuning.lines)
            rejected = f"lines [{tuning['lines']}], " if tuning["lines"] else ""
            row = {"id": load.id, "time": load.time, "who": load.who, "how": load.how}
            results[plane].append(row | tuning | facts["figures"])
            lines.append(
                "{plane}  {id}  {clock}  bandwidth {bandwidth_hz:.4g} Hz, mu {mu:g}, "
                "{input_compensator}, {rejected}peak {peak_db:.2f} dB  {how} {who}".format(
                    plane=plane, rejected=rejected, clock=_clock(load.time), **results[plane][-1]
                )
            )
    return results, [*map(_printable, lines)] or ["no gains have been loaded"]


def _audit(store: Store, limit: int) -> Output:
    entries = store.audit(limit)
    lines = [
        f"{_clock(e.time)}  {e.user}{'@' * bool(e.address)}{e.address}  {e.name} = {e.value[:40]}  "
        f"{'' if e.ok else 'REFUSED: '}{e.outcome}"
        for e in entries
    ]
    return {"audit": [asdict(entry) for entry in entries]}, [*map(_printable, lines)]


def _compare(store: Store, first: str, second: str) -> Output:
    planes = [
        p for p in PLANES if any(load.id.startswith(first.lower()) for load in store.loads(p))
    ]
    if not planes:
        raise FofbError(f"the store has no gain set {first!r}")
    old, new = (store.gated_gains(planes[0], gains_id) for gains_id in (first, second))
    before, after = _describe(old), _describe(new)
    changes = {key: [before[key], after[key]] for key in before if before[key] != after[key]}
    result: dict[str, Any] = {"ids": [old.gains.id, new.gains.id], "changes": changes}
    lines = [f"{planes[0]}: {old.gains.id} -> {new.gains.id}"]
    for key, pair in changes.items():
        lines.append("   {}: {} -> {}".format(key, *(_brief(value) for value in pair)))
    if old.machine.shape == new.machine.shape:
        result["matrix_change"] = old.matrix_change(new.machine)
        lines.append(f"   the response matrix differs by {result['matrix_change']:.2%}")
    if old.gains.selection.matches(new.gains.selection):
        K = old.gains.K
        result["gain_change"] = float(np.linalg.norm(new.gains.K - K) / np.linalg.norm(K))
        lines.append(f"   K differs by {result['gain_change']:.2%}")
    return {planes[0]: result}, [*map(_printable, lines)]


def _brief(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _describe(gated: GatedGains) -> dict[str, object]:
    devices = {
        name: format_numbers((indices + 1).tolist())
        for name, indices in gated.gains.selection.named.items()
    }
    source = {"matrix": gated.machine.origin}
    tuning = gated.gains.tuning.model_dump() | {"lines": format_lines(gated.gains.tuning.lines)}
    return tuning | devices | source | gated.parameters | gated.summary()
