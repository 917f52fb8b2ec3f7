"""Draw docs/images/trip.png: the page of a trip on a small emulated ring, as Chromium shows it."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from fofb_service.cli.fofb import main

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests" / "support"))
from stopping import stopped_world, story  # noqa: E402

WIDTH, HEIGHT, COLUMNS = 1050, 1750, 2
"""The page is cut into columns of so many pixels, which are set side by side."""
SCALE = 0.62
OFFLINE = "--disable-background-networking", "--disable-component-update", "--no-first-run"


def screenshot(page: Path) -> Image.Image:
    if not (browser := shutil.which("chromium")):
        sys.exit("this needs chromium")
    picture, size = page.with_suffix(".png"), f"--window-size={WIDTH},{HEIGHT * COLUMNS}"
    options = "--headless", "--no-sandbox", "--hide-scrollbars", size, f"--screenshot={picture}"
    profile = f"--user-data-dir={page.parent / 'profile'}"
    subprocess.run([browser, *options, *OFFLINE, profile, page], check=True, capture_output=True)
    return Image.open(picture).convert("RGB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        page = Path(name) / "trip.html"
        with stopped_world(Path(name), story("OSCILLATION", "new gains")) as world:
            main(["report", world.get("Y:POSTMORTEM"), "-o", str(page)])
        tall = screenshot(page)
    wide = Image.new("RGB", (WIDTH * COLUMNS, HEIGHT))
    for column in range(COLUMNS):
        wide.paste(tall, (column * WIDTH, -column * HEIGHT))
    small = wide.resize(
        (round(SCALE * wide.width), round(SCALE * HEIGHT)), Image.Resampling.LANCZOS
    )
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "docs" / "images"
    small.quantize(32, Image.Quantize.FASTOCTREE).save(folder / "trip.png", optimize=True)
