"""The frequencies that the loop is to reject, as a key and as text."""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from .values import Table

MAX_LINES = 6
USUAL_WIDTH_HZ = 2.0
_ORDER = ("hz", "width_hz", "depth")


class RejectedLine(Table):
    """Each entry describes a notch, with which the loop rejects one frequency."""

    hz: float = Field(ge=0.1)
    """The frequency to reject, in Hz."""
    width_hz: float | None = Field(None, ge=0.01)
    """The notch's full width in Hz, at -3 dB in a strong mode. It may be at most `hz`. Without it,
    the width is 2 Hz, or a quarter of `hz` if that is less."""
    depth: float | None = Field(None, gt=0, le=1)
    """The fraction that the notch removes of the motion that the loop would otherwise leave at
    `hz`. Without it, the depth is 1, except that it is 0.97 with two rates, and for two arrays
    whose compensator is not `weighted`."""

    @property
    def half_width_hz(self) -> float:
        return (self.width_hz or min(USUAL_WIDTH_HZ, self.hz / 4)) / 2


def format_lines(lines: tuple[RejectedLine, ...]) -> str:
    """Format the lines as in "50, 100/4, 20/8/0.7": the frequency, then the width and depth if they
    are set."""

    def words(line: RejectedLine) -> str:
        numbers = line.hz, line.width_hz, line.depth
        return "/".join("" if n is None else repr(n).removesuffix(".0") for n in numbers)

    return ", ".join(words(line).rstrip("/") for line in lines)


def _as_tables(value: object) -> tuple[object, ...]:
    if isinstance(value, str):
        return tuple(map(_from_words, value.replace(",", " ").split()))
    each = value if isinstance(value, list | tuple) else [value]
    return tuple(line if isinstance(line, dict | RejectedLine) else {"hz": line} for line in each)


def _from_words(text: str) -> dict[str, float]:
    parts = text.split("/")
    try:
        return {k: float(p) for k, p in zip(_ORDER[: len(parts)], parts, strict=True) if p}
    except ValueError:
        raise ValueError(
            f"{text!r} is neither a frequency in Hz nor hz/width_hz/depth, such as 20/8/0.7"
        ) from None


def _checked(lines: tuple[RejectedLine, ...]) -> tuple[RejectedLine, ...]:
    if len(lines) > MAX_LINES:
        raise ValueError(f"at most {MAX_LINES} can be rejected, not {len(lines)}")
    lines = tuple(sorted(lines, key=lambda line: line.hz))
    for line in lines:
        if 2 * line.half_width_hz > line.hz:
            raise ValueError(f"the line at {line.hz:g} Hz is wider than its frequency")
    for low, high in pairwise(lines):
        if high.hz - low.hz < max(low.half_width_hz, high.half_width_hz):
            raise ValueError(
                f"the lines at {low.hz:g} and {high.hz:g} Hz overlap: narrow them, or use one"
            )
    return lines


Lines = Annotated[tuple[RejectedLine, ...], BeforeValidator(_as_tables), AfterValidator(_checked)]
