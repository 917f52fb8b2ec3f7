"""Units of a response matrix, in the spellings that sites use."""

import re
import unicodedata
from dataclasses import dataclass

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
    r"\bper\b": "/",
    r"[\s()\[\]]": "",
}


@dataclass(frozen=True)
class Units:
    name: str
    """The usual spelling."""
    angle: bool
    factor: float
    """One of these units in mm/A or, for an angle, in mm/µrad."""


def parse_units(text: str) -> Units:
    """Raises for anything that is not a length over a current or an angle."""
    match = re.fullmatch(r"([mun]?)m/([mun]?)(a|rad)", _plain(text))
    if not match:
        raise FofbError(
            f"unknown units {text!r}: they must be a length over a current or an angle, such as "
            "mm/A, um/A, m/rad or um/urad"
        )
    length, kick, angle = match[1], match[2], match[3] == "rad"
    factor = 1e3 * _PREFIXES[length] / _PREFIXES[kick] * (1e-6 if angle else 1.0)
    return Units(f"{length}m/{kick}{'rad' if angle else 'A'}", angle, factor)


def um_per_hz(text: str) -> float:
    """One of these units of dispersion in µm/Hz. No site means millihertz, so `mhz` is MHz."""
    if not (match := re.fullmatch(r"([mun]?)m/([km]?)hz", _plain(text))):
        raise FofbError(f"{text!r} is not a length over a frequency, such as um/Hz or mm/MHz")
    return 1e6 * _PREFIXES[match[1]] / {"": 1, "k": 1e3, "m": 1e6}[match[2]]


def _plain(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).lower()
    for pattern, replacement in _SPELLINGS.items():
        plain = re.sub(pattern, replacement, plain)
    return plain


def find_units(line: str) -> str | None:
    """The units in a comment or title: after "units:" whatever they are, or known in brackets."""
    if match := re.search(r"(?i)\bunits?\s*[:=]\s*(?:\[([^\]]+)\]|([^,;\t\"]+))", line):
        stated = (match[1] or match[2]).strip()
        words = stated.split()
        return words[0].rstrip(".") if words and _known(words[0].rstrip(".")) else stated or None
    return next(filter(_known, re.findall(r"[\[(]([^\[\]()]+)[\])]", line)), None)


def _known(text: str) -> bool:
    try:
        parse_units(text)
    except FofbError:
        return False
    return True
