"""Draw docs/images/comparison.png: the overlay by `fofb report` of three designs for Diamond."""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

from fofb_service.cli.fofb import main

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests" / "support"))
from rings import MODEL_PLANE, paper_devices  # noqa: E402

WIDTH = 800


def write_designs(folder: Path) -> list[Path]:
    """The vertical plane with the paper's numbers of devices: one array, and two in two tunings."""
    devices = paper_devices()
    fast = f'fast = "{devices.pop("fast")}"\nfast_corrector_hz = 700\n'
    single = MODEL_PLANE.format(plane="y", hz=700).replace("GoldenBPMResp.mat", "model:diamond")
    single += "".join(f'{key} = "{numbers}"\n' for key, numbers in devices.items())
    texts = {"one-array": single}
    texts |= {f"two-arrays-{hz}Hz": f"{single}{fast}slow_bandwidth_hz = {hz}\n" for hz in (50, 10)}
    return [_write(folder / f"{name}.toml", text) for name, text in texts.items()]


def _write(path: Path, text: str) -> Path:
    path.write_text(text)
    return path


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        designs, page = write_designs(Path(name)), Path(name) / "designs.html"
        if status := main(["report", *map(str, designs), "--bpms=1,3", "-o", str(page)]):
            sys.exit(status)
        png = base64.b64decode(re.findall(r'base64,([^"]*)', page.read_text())[0])
    overlay = Image.open(io.BytesIO(png)).convert("RGB")
    overlay.thumbnail((WIDTH, overlay.height), Image.Resampling.LANCZOS)
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images"
    overlay.quantize(48, Image.Quantize.FASTOCTREE).save(folder / "comparison.png", optimize=True)
