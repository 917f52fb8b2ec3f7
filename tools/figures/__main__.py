"""Print each page's figures, and exit with status 1 if a page states others."""

import argparse
import importlib
import sys
from pathlib import Path

from . import ROOT, Unavailable

PAGES = sorted(path.stem.replace("_", "-") for path in Path(__file__).parent.glob("[!_]*.py"))


def check(page: str, quick: bool) -> int:
    """Print a page's figures, and return how many of them it does not state."""
    name = "README.md" if page == "readme" else f"docs/{page}.md"
    text = (ROOT / name).read_text(encoding="utf-8")
    module = importlib.import_module(f".{page.replace('-', '_')}", __package__)
    print(name, flush=True)
    differing = 0
    try:
        for figure in module.figures(quick):
            verdict = "quick" if quick else "agrees" if figure.is_in(text) else "DIFFERS"
            differing += verdict == "DIFFERS"
            print(f"  {verdict:8} {figure}", flush=True)
    except Unavailable as reason:
        print(f"  SKIPPED  {reason}")
    return differing


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.figures", description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"of {', '.join(PAGES)}")
    parser.add_argument("--quick", action="store_true", help="do the least work; compare nothing")
    args = parser.parse_args()
    if unknown := sorted(set(args.pages) - set(PAGES)):
        parser.error(f"there are no figures for {', '.join(unknown)}")
    differing = sum(check(page, args.quick) for page in args.pages or PAGES)
    if differing:
        print(f"The manual does not state {differing} of these figures.")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
