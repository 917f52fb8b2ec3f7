"""`make docs`, and the links of the pages that are outside the site."""

import re
import subprocess

import pytest
from rig import BIN
from rings import ROOT

LINK = re.compile(r"\]\(([^):#]*)(?:#([^)]*))?\)")


def build_site(folder):
    """Run the Makefile's recipe on the docs/ of `folder`, with the tests' own installation."""
    stamp = BIN.parent / ".has-docs"
    make = "make", f"--file={ROOT}/Makefile", f"VENV={BIN.parent}", f"--old-file={stamp}", "docs"
    return subprocess.run(make, cwd=folder, capture_output=True, text=True)


def anchors(page):
    """The names that a forge gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_works_in_plain_markdown():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    links = [(page, *link) for page in pages for link in LINK.findall(page.read_text())]
    assert len(links) > len(pages)
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name} links to {path}"
        assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_pages_that_the_source_names_exist():
    for folder in ("fofb_service", "ioc", "deploy", "tools", "benchmarks"):
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and path.suffix not in (".so", ".pyc"):
                for page in re.findall(r"docs/[\w/-]+\.md", path.read_text()):
                    assert (ROOT / page).exists(), f"{path} names {page}"


@pytest.mark.long
def test_the_site_builds_with_every_page_in_its_navigation(tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    built = build_site(tmp_path)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "build" / "docs" / "tutorials" / "first-loop.html").read_text()
    for each in ROOT.glob("docs/*/*.md"):
        assert each.stem == "first-loop" or f'{each.stem}.html"' in page, each


@pytest.mark.long
@pytest.mark.parametrize("link", ["absent.md", "index.md#absent", "../absent.toml"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    (tmp_path / "docs").mkdir()
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    (tmp_path / "docs" / "conf.py").write_text((ROOT / "docs" / "conf.py").read_text())
    (tmp_path / "docs" / "index.md").write_text(f"# Title\n\nSee [this]({link}).\n")
    built = build_site(tmp_path)
    assert built.returncode and "absent" in built.stderr
