"""Write the reference pages that are generated from the code."""

import argparse
from pathlib import Path

from . import alarms, causes, commands, configuration, pvs, python

NOTICE = "<!-- Written by `make generated`; do not edit. -->"
PAGES = {
    "alarms.md": alarms.page,
    "causes.md": causes.page,
    "commands.md": commands.page,
    "configuration.md": configuration.page,
    "pvs.md": pvs.page,
    "python.md": python.page,
}
"""Each function yields its page as blocks of Markdown, such as a heading or a table."""


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.references", description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder to write the pages into")
    folder = parser.parse_args().folder
    for name, page in PAGES.items():
        text = "\n\n".join(block for block in page() if block)
        (folder / name).write_text(f"{NOTICE}\n{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
