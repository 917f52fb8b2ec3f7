"""Draw the panel's pictures for docs/tutorials/first-loop.md, by taking its steps on the demo."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests" / "support"))
import network  # noqa: E402

os.environ.update(network.ENVIRONMENT, QT_QPA_PLATFORM="offscreen")

from panel_operator import Operator  # noqa: E402

from fofb_service.cli.fofb import main  # noqa: E402
from fofb_service.config import load_config  # noqa: E402
from ioc.demo import DEMO_CONFIG  # noqa: E402

AVERAGE_S = 20
"""The spectra are smooth, and the trend has some length, after this much of the beam's time."""


def take_the_steps(folder: Path, stream_port: int) -> None:
    operator = Operator(load_config(DEMO_CONFIG), folder)
    operator.turn_to("Vertical (Y)")
    operator.after_seconds(AVERAGE_S)
    operator.press("Save traces Y:SPECTRA:SAVE", "saved")
    operator.press("Close Y:LOOP", "the loop is closed")
    operator.after_seconds(AVERAGE_S)
    operator.photograph("spectra-tab")
    operator.turn_to("Overview")
    operator.after_seconds(2)
    operator.photograph("panel")
    main(["rehearse", "line", "--hz=300", "--um=150", f"--port={stream_port}"])
    operator.turn_to("Trip Y")
    operator.until(lambda: operator["readback Y:POSTMORTEM"].text())
    operator.after_seconds(2)
    operator.photograph("trip-tab")


if __name__ == "__main__":
    images = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images"
    (port,) = network.free_ports(1)
    command = [sys.executable, "-m", "ioc", "demo", f"--set=stream.port={port}"]
    with tempfile.TemporaryDirectory() as name, subprocess.Popen(command) as demo:
        try:
            take_the_steps(Path(name), port)
        finally:
            demo.terminate()
        for picture in Path(name).iterdir():
            few_colours = (
                Image.open(picture).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
            )
            few_colours.save(images / picture.name, optimize=True)
