"""A Sphinx extension that builds the site from pages which are plain Markdown.

The pages have no directives, so they read as well in an editor or on a forge. This extension
supplies the two things that would otherwise need them: the site's navigation, and links to files
of the repository.
"""

import re
from pathlib import Path

from sphinx.application import Sphinx

LINK_TARGET = re.compile(r"(?<=\]\()([^):#\s]+)(#[^)\s]*)?(?=\))")
PART = re.compile(r"(?ms)^## (.*?)$(.*?)(?=^## |\Z)")
LISTED_PAGE = re.compile(r"(?m)^- \[[^\]]+\]\(([^)#]+)\.md\)")


def navigation(index: str) -> str:
    """Return a hidden toctree for each part of the index, with the pages that the part lists."""
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", "", *pages, "```\n"])
        for title, part in PART.findall(index)
        if (pages := LISTED_PAGE.findall(part))
    )


def with_downloads(page: str, folder: Path, manual: Path) -> str:
    """Return the page with each link that leaves the manual marked as a file to download."""

    def mark(link: re.Match[str]) -> str:
        inside = (folder / link[1]).resolve().is_relative_to(manual)
        return link[0] if inside else f"path:{link[1]}"

    return LINK_TARGET.sub(mark, page)


def _prepare(app: Sphinx, name: str, source: list[str]) -> None:
    manual = Path(app.srcdir).resolve()
    source[0] = with_downloads(source[0], (manual / name).parent, manual)
    if name == app.config.root_doc:
        source[0] += navigation(source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _prepare)
    return {"parallel_read_safe": True}
