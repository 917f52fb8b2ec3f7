"""The PVs that a save-and-restore tool may write back, in any order and at any time.

Every writable PV is one, unless it is a command or is named here. None of them changes what the
DSP runs: that takes COMPUTE and LOAD.
"""

from .table import Spec

NOT_RESTORED = {
    "BPM:OFF": "It is BPM:ENABLE again, relative to a configuration that may have changed since.",
    "COR:OFF": "It is COR:ENABLE again, in the same way.",
    "REF": "It moves the beam at once.",
    "LOOP": "It opens or closes the loop.",
    "RESTORE": "It loads gains.",
    "COR:SETPOINT": "It is the slow feedback's, and an old value would mislead the corrector trip.",
    "MEASURE:ADOPTED": "Another MATRIX empties it, so the order of the two would matter.",
    "BPM": "It only chooses what is plotted.",
    "MODE": "It only chooses what is plotted, among the modes of the running gains.",
}


def restorable(every: list[Spec]) -> list[Spec]:
    return [
        s for s in every if s.pv.write and not s.pv.is_command and s.pv.name not in NOT_RESTORED
    ]


def request_file(prefix: str, every: list[Spec], notice: str) -> str:
    """Return a request file with one PV's name on each line, as autosave and PyEpics read it."""
    return "\n".join([f"# {notice}", *(prefix + spec.name for spec in restorable(every)), ""])


def phoebus_configuration(prefix: str, every: list[Spec], notice: str) -> str:
    """Return a file for Phoebus's Save And Restore to import, with each setting's readback."""
    names = {spec.name for spec in every}
    lines = ["# SaveSet name:", "# Fast orbit feedback", "# Description:", f"# {notice}"]
    lines.append("PV,READBACK,READ_ONLY")
    for spec in restorable(every):
        readback = f"{prefix}{spec.name}_RBV" if f"{spec.name}_RBV" in names else ""
        lines.append(f"{prefix}{spec.name},{readback},0")
    return "\n".join([*lines, ""])
