"""TI's compiler has keywords beyond C's, so no C that we give a site may use them as names."""

import re

import pytest
from firmware import RUNTIME_1

from fofb_service.cli.fofb import main

TI_KEYWORDS = {"asm", "cregister", "far", "interrupt", "near"}
"""Its others begin with two underscores, as no name of ours does."""
COMMENT_OR_STRING = re.compile(r'/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\])*"', re.DOTALL)


def keywords_in(folder):
    sources = [path for path in folder.iterdir() if path.suffix != ".md"]
    assert len(sources) > 10
    texts = [path.read_text() for path in sources]
    for guide in folder.glob("*.md"):
        texts += re.findall(r"(?s)```c\n(.*?)```", guide.read_text())
    code = "\n".join(COMMENT_OR_STRING.sub(" ", text) for text in texts)
    return TI_KEYWORDS & set(re.findall(r"\w+", code))


@pytest.mark.parametrize("export", ["published glue", "a site's glue", "gains with lines"])
def test_what_is_exported_has_none(small_config, tmp_path, export):
    arguments = {
        "published glue": ["--runtime"],
        "a site's glue": ["--runtime", str(small_config)],
        "gains with lines": [str(small_config), "--set=planes.y.lines=[50]"],
    }
    assert main(["export", "-o", str(tmp_path / "gsvd"), *arguments[export]]) == 0
    assert keywords_in(tmp_path / "gsvd") == set()


def test_the_third_release_had_one():
    assert keywords_in(RUNTIME_1.with_name("runtime3")) == {"far"}
