"""Derive the optics tables of the built-in rings from Diamond's published lattices.

    pip install accelerator-toolbox atip pytac
    python tools/derive_optics.py [FOLDER]

Only the data files of atip and pytac are read. Neither is imported, because both default to
talking to a live control system.
"""

import csv
import sys
from importlib.metadata import distribution
from pathlib import Path

import at
import numpy as np

TABLES = Path(__file__).parent.parent / "fofb_service" / "machine" / "optics"
LATTICES = {"diamond": "I04", "diamond2": "48"}
FAMILIES = {
    "x": {"bpm": "BPM", "slow": "HSTR", "fast": "HFCM"},
    "y": {"bpm": "BPM", "slow": "VSTR", "fast": "VFCM"},
}


def family_members(lattice: str) -> dict[str, list[int]]:
    """Zero-based element indices of each family, in ring order."""
    path = Path(str(distribution("pytac").locate_file(f"pytac/data/{lattice}/families.csv")))
    members: dict[str, set[int]] = {}
    for row in csv.DictReader(path.read_text().splitlines()):
        members.setdefault(row["family"], set()).add(int(row["el_id"]) - 1)
    return {family: sorted(indices) for family, indices in members.items()}


def table(lattice: str) -> list[str]:
    """One line for each device. A thick magnet takes the mean of its two ends."""
    ring = at.load_mat(str(distribution("atip").locate_file(f"atip/rings/{lattice}.mat")))
    ring.disable_6d()
    _, _, optics = ring.get_optics(refpts=np.arange(len(ring) + 1), get_chrom=True)
    members = family_members(lattice)
    lines = [
        f"# Derived by tools/derive_optics.py from lattice {lattice} of atip and pytac. See NOTICE",
        "# A 'ring' row holds momentum compaction times circumference, and the tune.",
        "plane,kind,beta_m,phase_turns,dispersion_m",
    ]
    for axis, (plane, families) in enumerate(FAMILIES.items()):
        phase = optics.mu[:, axis] / (2 * np.pi)
        dispersion = optics.dispersion[:, 0] if plane == "x" else np.zeros_like(phase)
        lines.append(f"{plane},ring,{ring.get_mcf() * ring.circumference:.7g},{phase[-1]:.6f},0")
        for kind, family in families.items():
            for i in members.get(family, []):
                beta, psi, eta = (
                    column[i : i + 2].mean() for column in (optics.beta[:, axis], phase, dispersion)
                )
                lines.append(f"{plane},{kind},{beta:.5f},{psi:.6f},{eta:.5g}")
    return lines


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else TABLES
    for name, lattice in LATTICES.items():
        (folder / f"{name}.csv").write_text("\n".join(table(lattice)) + "\n")
