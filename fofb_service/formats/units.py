"""Reads the units of responses, dispersions and recordings, in the spellings that sites use."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..errors import FofbError

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_SPELLINGS = {
    r"microns?": "um",
    r"micro|μ": "u",
    r"milli": "m",
    r"nano": "n",
    r"met(?:er|re)s?": "m",
    r"amp(?:[eè]re)?s?": "a",
    r"hertz": "hz",
    r"radians?|rads": "rad",
    r"seconds?|secs?\b": "s",
    r"\bper\b": "/",
    r"[\s()\[\]]": "",
}
_MOMENTUM = r"(d|δ|delta)(p/p0?|e/e0?|p)?"


@dataclass(frozen=True)
class Units:
    name: str
    """The usual spelling."""
    kind: Literal["current", "angle", "other"]
    """The kind of unit in which the correctors are set. A DAC's counts are an example of
    `other`."""
    factor: float
    """The size of one of these units: in mm/A, in mm/µrad, or in mm for each of the other unit."""


class NotAResponseError(FofbError):
    """The units are of something else, which stating other ones would only disguise."""


def remedy(error: FofbError, how: str) -> str:
    """Return the end of a message about units, which says `how` to state them if that helps."""
    return "" if isinstance(error, NotAResponseError) else f"; {how}"


def parse_units(text: str) -> Units:
    """Read a response's units. Raise unless they are a length over a corrector's setting."""
    plain = _plain(text)
    if re.fullmatch(r"[mun]?(a|rad)/[mun]?m", plain):
        raise NotAResponseError(
            f"its units ({text}) are those of an inverse, but the response is needed"
        )
    if um_per_hz(text) or metres_per_momentum(text):
        raise NotAResponseError(
            f"its units ({text}) are those of a dispersion, but the response is needed"
        )
    if match := re.fullmatch(r"([mun]?)m/([mun]?)(a|rad)", plain):
        length, setting, base = match.groups()
        factor = 1e3 * _PREFIXES[length] / _PREFIXES[setting]
        if base == "rad":
            return Units(f"{length}m/{setting}rad", "angle", factor * 1e-6)
        return Units(f"{length}m/{setting}A", "current", factor)
    if match := re.fullmatch(r"([mun]?)m/(?![mun]?m$)[a-z][\w*.-]*", plain):
        return Units(text.strip(), "other", 1e3 * _PREFIXES[match[1]])
    raise FofbError(
        f"unknown units {text!r}: they must be a length over a current or an angle, such as "
        "mm/A, um/A, m/rad or um/urad"
    )


def size_in(base: Literal["m", "a", "s"], text: str | None) -> float | None:
    """Return the size of a unit in metres, amps or seconds, or None if it is of another kind."""
    match = re.fullmatch(rf"([mun]?){base}", _plain(text))
    return _PREFIXES[match[1]] if match else None


def size_in_hz(text: str | None) -> float | None:
    """Return the size of a unit of frequency in Hz. No site means millihertz, so `mhz` is MHz."""
    return {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}.get(_plain(text))


def um_per_hz(text: str | None) -> float | None:
    """Return the size of a unit in µm/Hz, or None unless it is a length over a frequency."""
    length, _, frequency = _plain(text).partition("/")
    metres, hz = size_in("m", length), size_in_hz(frequency)
    return 1e6 * metres / hz if metres and hz else None


def metres_per_momentum(text: str | None) -> float | None:
    """Return the size of a unit in metres, or None unless it is a length over δ = dp/p."""
    length, _, denominator = _plain(text).partition("/")
    return size_in("m", length) if re.fullmatch(_MOMENTUM, denominator) else None


def _plain(text: str | None) -> str:
    """Return units in one spelling, in lower case and without spaces or brackets."""
    plain = unicodedata.normalize("NFKC", text or "").lower()
    for pattern, replacement in _SPELLINGS.items():
        plain = re.sub(pattern, replacement, plain)
    return plain


def find_units(line: str, known: Callable[[str], object]) -> str | None:
    """Find the units in a comment or a title.

    They are whatever follows "units:", or else `known` ones, in brackets or at the line's end.
    """
    if match := re.search(
        r"(?i)\b(?:units?|unidades?|unités?|einheit(?:en)?)\s*[:=]\s*(?:\[([^\]]+)\]|([^,;\t\"]+))",
        line,
    ):
        stated = (match[1] or match[2]).strip()
        first = stated.split()[0].rstrip(".") if stated else ""
        return first if known(first) and not known(stated) else stated or None
    bracketed = re.findall(r"[\[(]([^\[\]()]+)[\])]", line)
    last = re.findall(r"(?:,|\bin)\s+([^\s,;\"]+?)[\s.,;\"]*$", line)
    return next(filter(known, bracketed + last), None)


def find_rf_units(line: str) -> str | None:
    """Find the RF column's units in a remark such as "last column is in [um/Hz]"."""
    match = re.search(r"(?i)\b(?:last|rf)\b.*?(?<!\w)([munµμ]?m/[kmg]?hz)", line)
    return match[1] if match else None


def is_unit(text: str) -> bool:
    """Return whether a response, a dispersion or a recording's column could be in these units."""
    simple = size_in("m", text) or size_in("a", text) or size_in("s", text)
    return bool(simple or um_per_hz(text) or metres_per_momentum(text) or is_response(text))


def is_response(text: str) -> bool:
    """Return whether these units are a length over a current or over an angle."""
    try:
        return parse_units(text).kind != "other"
    except FofbError:
        return False
