import base64
import io
from html.parser import HTMLParser

import matplotlib.image
import numpy as np
import pytest
from rig import fofb


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.pictures, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "img":
            self.pictures.append(dict(attrs)["src"])

    def handle_data(self, data):
        self.text += data


@pytest.mark.long
def test_the_page_is_self_contained_and_names_stay_text(small_config, tmp_path):
    name = "<script>$\\x$"
    rows = np.load(tmp_path / "y.npy").tolist()
    (tmp_path / "<i>.csv").write_text("".join(f"{name},{str(row)[1:-1]}\n" for row in rows))
    overrides = f"--set=planes.y.response.file={tmp_path}/<i>.csv", "--set=planes.x.fast=[]"
    result = fofb("report", small_config, "--seconds=1", "-o", tmp_path / "r.html", *overrides)
    assert result.returncode == 0, result.stderr
    assert "y: emulating 1 s (two arrays)" in result.stderr

    page = Page((tmp_path / "r.html").read_text())
    assert "<i>.csv" in page.text and not page.tags & {"script", "i", "link", "a"}
    assert len(page.pictures) == 9 + 10  # a single array has no generalised modes
    for source in page.pictures:
        png = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert matplotlib.image.imread(io.BytesIO(png)).std() > 0.05


@pytest.mark.parametrize("seconds", ["0", "nan", "1e9"])
def test_an_absurd_length_is_refused(small_config, tmp_path, seconds):
    result = fofb("report", small_config, "--seconds", seconds, "-o", tmp_path / "r.html")
    assert result.returncode == 2 and "--seconds" in result.stderr
