"""Writes the keys of a new configuration as TOML."""

import json
from collections.abc import Mapping

PROTECTIONS = """\
on_trip = "hold"  # a trip keeps the currents from before the fault
on_bad_bpm = "mask"  # a BPM that freezes or jumps is set aside, and the loop goes on
jump_um = 10  # CHECK: more than the beam and a BPM's noise ever move in one sample
capture_um = 1000  # closing draws in an orbit that is up to this far from the reference
reference_limit_um = 1000  # the furthest that one write moves a reference with the loop closed
correction_limit_um = 400  # CHECK: more than the drift that the loop alone must correct
"""
"""The protection keys that are written into a new plane's table. Their defaults leave them off, as
they can stop the loop."""


def toml_value(value: object) -> str:
    """Format a value as TOML, on one line. TOML has no None, so a table leaves such keys out."""
    if isinstance(value, Mapping):
        pairs = (f"{key} = {toml_value(item)}" for key, item in value.items() if item is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    # JSON's strings, numbers and booleans are TOML's too, but for the character DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
