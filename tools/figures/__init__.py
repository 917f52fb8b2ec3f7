"""`python -m tools.figures [SUBJECT ...]` works out the manual's figures, and checks its pages.

Each subject has a module here, and a module whose name starts with `_` is a helper. A subject's
module lists in `PAGES` the pages under docs/ that state its figures. Its one function yields a
`Figure` for each table row or phrase:

    def figures(quick: bool) -> Iterator[Figure]:
        yield Figure("| Peak of S | {:.2f} / {:.2f} dB |", x_db, y_db)

With `quick` it takes the same path on the least work, in a second or two, and nothing is compared.
Modules may import from tests/support. Those that call `shared` do so last, as it may stop them.
"""

import re
from numbers import Integral
from pathlib import Path
from string import Formatter

import benchmarks  # noqa: F401  (one BLAS thread, EPICS on loopback, and tests/support on the path)

ROOT = Path(__file__).parents[2]
ROUNDING_NOISE = 0.002  # of a figure: ample for what another processor's arithmetic moves
NUMBER = r"(?<![\d.])([-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)(?!\.?\d)"


class Unavailable(Exception):
    """The rest of a page's figures need something that this checkout lacks."""


def shared() -> Path:
    """The folder of reference data, which the project may not redistribute."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        raise Unavailable(f"its other figures need the reference data, which is not in {folder}")
    return folder


class Figure:
    """Text that a page states, as a template for `str.format` and its values, not yet rounded.

    A page agrees if it has the text, however its lines are broken, with numbers that the values
    could round to. Each value may first move by the share `rel` of itself, or by `within`, so one
    that lies on the edge between two roundings agrees with both. Widen these for a figure that
    comes from a search or from real time. A count moves by `within` only, and a string not at all.
    """

    def __init__(
        self, template: str, *values: float | str, rel: float = ROUNDING_NOISE, within: float = 0
    ) -> None:
        self.template, self.values, self.rel, self.within = template, values, rel, within

    def __str__(self) -> str:
        return self.template.format(*self.values)

    def is_in(self, page: str) -> bool:
        pattern, ranges, values = "", [], iter(self.values)
        for literal, field, spec, _ in Formatter().parse(self.template):
            pattern += _however_broken(literal)
            if field is None:
                continue
            value = next(values)
            if isinstance(value, str):
                pattern += _however_broken(value)
            else:
                pattern += NUMBER
                ranges.append(self._roundings(value, spec or ""))
        return any(
            all(low <= _number(text) <= high for text, (low, high) in zip(m, ranges, strict=True))
            for m in (match.groups() for match in re.finditer(pattern, page))
        )

    def _roundings(self, value: float, spec: str) -> tuple[float, float]:
        """The least and the most that a page may state."""
        slack = max(0 if isinstance(value, Integral) else self.rel * abs(value), self.within)
        spec = spec.replace("d", ".0f")
        return _number(format(value - slack, spec)), _number(format(value + slack, spec))


def _however_broken(text: str) -> str:
    return r"\s+".join(map(re.escape, re.split(r"\s+", text)))


def _number(text: str) -> float:
    return float(text.replace(",", ""))
