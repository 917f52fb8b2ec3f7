"""Timing, the table's rows, and the configurations that are measured."""

import sys
import time
from dataclasses import dataclass

import numpy as np
from rings import ROOT, at_one_rate, paper_devices

DIAMOND2 = at_one_rate(ROOT / "deploy" / "diamond2-model.toml")
DIAMOND = at_one_rate(ROOT / "ioc" / "demo.toml")
QUICK = "--quick" in sys.argv
"""A smoke run, which takes each benchmark's path at a small size. Its figures mean nothing."""


def sized(full, quick):
    return quick if QUICK else full


def paper_sized():
    """Overrides that give the demo's Diamond the paper's 96 BPMs, 96 slow and 64 fast magnets."""
    return [f'planes.{p}.{key}="{value}"' for p in "xy" for key, value in paper_devices().items()]


@dataclass(frozen=True)
class Row:
    what: str
    ours: str
    baseline: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self):
        verdict = "" if self.met is None else "met" if self.met else "MISSED"
        cells = self.what, self.ours, self.baseline, self.result, self.target, verdict
        return f"| {' | '.join(cells)} |"


def best_times(*jobs, rounds):
    """The least seconds for each. They take turns, so that a noisy spell hits them alike."""
    best = [np.inf] * len(jobs)
    for _ in range(sized(rounds, 1)):
        for i, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - began)
    return best
