"""Draw docs/images/tuning.png: the emulator's beam before and after TUNE, on the demo's ring."""

import sys
from pathlib import Path

import numpy as np

from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.design import design
from fofb_service.emulator import closed_loop
from fofb_service.monitor import Welch, integrated_motion
from fofb_service.report.page import COLOURS, label, panels
from fofb_service.tune import LIVE_SEGMENTS, Baseline, Disturbance, Segments, propose

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    config = load_config(ROOT / "ioc" / "demo.toml", ["emulator.septum_um=0"])
    (machine, before), table = design_plane(config, "y"), config.planes["y"]
    selection, rate_hz = before.gains.selection, config.sample_rate_hz
    segments = Segments(selection, rate_hz, config.monitor)
    simulation, _ = closed_loop(config, "y", machine, before.gains)
    simulation.run(10_000)
    segments.feed(*simulation.run(segments.frames_for(LIVE_SEGMENTS)))
    disturbance = Disturbance.behind(segments, machine)
    proposal = propose(Baseline.of(machine, table, selection), config.limits, disturbance)
    print(proposal.summary)
    after = design(machine, table.with_tuning(proposal.tuning)).gains

    figure, (left, right) = panels(2)
    loops = {"Loop open": None, "As configured": before.gains, "After TUNE": after}
    for (name, gains), colour in zip(loops.items(), COLOURS, strict=False):
        simulation, _ = closed_loop(config, "y", machine, gains)
        simulation.run(50_000)  # past the frames that TUNE heard
        welch = Welch(len(selection.bpms), rate_hz, 10_000, bins=1001)
        for _ in range(30):
            welch.feed(simulation.play(10_000).beam_nm[:, selection.bpms] / 1e3)
        density, hz = welch.density(), welch.frequency
        ibm = integrated_motion(density, hz[1]).mean(axis=0)
        print(f"{name}: {ibm[-1]:.3f} um")
        left.loglog(hz[1:], np.sqrt(density.mean(axis=0))[1:], color=colour, label=name, lw=1)
        right.semilogx(hz[1:], ibm[1:], color=colour, label=name)
    label(left, "ASD of the true beam (µm/√Hz)")
    label(right, "IBM (µm)")
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images"
    figure.savefig(folder / "tuning.png", dpi=90, metadata={"Software": None})
