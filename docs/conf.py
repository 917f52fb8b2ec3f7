"""Sphinx's settings. `make docs` builds the manual as a site in build/docs."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

project = "fofb-service"
release = metadata.version(project)

extensions = ["myst_parser", "tools.plain_markdown"]
myst_heading_anchors = 3  # so that a link to a heading is the same as in plain Markdown
highlight_language = "text"
nitpicky = True
smartquotes = False  # they would turn the two hyphens of a flag into a dash

html_theme = "furo"
html_title = project
html_show_copyright = False
