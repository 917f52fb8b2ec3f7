"""Draw docs/images/weighted.png: the two input compensators on the built-in Diamond-II."""

import sys
from pathlib import Path

from fofb_service.analysis import Loop
from fofb_service.cli.gains import design_plane
from fofb_service.config import load_config
from fofb_service.report import sweep
from fofb_service.report.page import COLOURS, label, panels

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    figure, (left, right) = panels(2)
    for name, colour in zip(("paper", "weighted"), COLOURS[1:], strict=False):
        overrides = [f"planes.x.input_compensator={name}", "planes.x.slow_decimation=1"]
        config = load_config(ROOT / "deploy" / "diamond2-model.toml", overrides)
        machine, design = design_plane(config, "x")
        loop = Loop.on(design.gains, machine)
        result = sweep(loop, config.sample_rate_hz)
        left.semilogx(result.hz, result.largest_db, color=colour, label=name)
        right.loglog(result.hz, result.fast, color=colour, label=name)
    label(left, "Largest singular value of S (dB)")
    label(right, "Largest gain to the fast array (A/mm)")
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images"
    figure.savefig(folder / "weighted.png", dpi=90, metadata={"Software": None})
