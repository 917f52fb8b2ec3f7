"""Print each subject's figures, and exit with status 1 if a page states others."""

import argparse
import importlib
import sys
from pathlib import Path

from . import ROOT, Unavailable

SUBJECTS = sorted(path.stem.replace("_", "-") for path in Path(__file__).parent.glob("[!_]*.py"))


def check(subject: str, quick: bool) -> int:
    """Print a subject's figures, and return how many of them its pages do not state."""
    module = importlib.import_module(f".{subject.replace('-', '_')}", __package__)
    text = "\n".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in module.PAGES)
    print(", ".join(f"docs/{page}" for page in module.PAGES), flush=True)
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
    parser.add_argument("subjects", nargs="*", metavar="SUBJECT", help=f"of {', '.join(SUBJECTS)}")
    parser.add_argument("--quick", action="store_true", help="do the least work; compare nothing")
    args = parser.parse_args()
    if unknown := sorted(set(args.subjects) - set(SUBJECTS)):
        parser.error(f"there are no figures for {', '.join(unknown)}")
    differing = sum(check(subject, args.quick) for subject in args.subjects or SUBJECTS)
    if differing:
        print(f"The manual does not state {differing} of these figures.")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
