"""Units of a response matrix, in the spellings that sites use."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from ...errors import FofbError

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
    kind: Literal["current", "angle", "other"]
    """What the correctors are set in. `other` is such as a DAC's counts."""
    factor: float
    """One of these units in mm/A, in mm/µrad, or in mm for each of the other unit."""


def parse_units(text: str) -> Units:
    """Raises for anything that is not a length over a corrector's setting."""
    match = re.fullmatch(r"([mun]?)m/([mun]?)(a|rad)", _plain(text))
    if re.fullmatch(r"[mun]?(a|rad)/[mun]?m", _plain(text)):
        raise FofbError(f"its units ({text}) are those of an inverse, but the response is needed")
    other = re.fullmatch(r"([mun]?)m/(?![mun]?m$|[km]?hz$)[a-z][\w*.-]*", _plain(text))
    if other and not match:
        return Units(text.strip(), "other", 1e3 * _PREFIXES[other[1]])
    if not match:
        raise FofbError(
            f"unknown units {text!r}: they must be a length over a current or an angle, such as "
            "mm/A, um/A, m/rad or um/urad"
        )
    length, kick, angle = match[1], match[2], match[3] == "rad"
    factor = 1e3 * _PREFIXES[length] / _PREFIXES[kick] * (1e-6 if angle else 1.0)
    return Units(
        f"{length}m/{kick}{'rad' if angle else 'A'}", "angle" if angle else "current", factor
    )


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
    if match := re.search(
        r"(?i)\b(?:units?|unidades?|unités?|einheit(?:en)?)\s*[:=]\s*(?:\[([^\]]+)\]|([^,;\t\"]+))",
        line,
    ):
        stated = (match[1] or match[2]).strip()
        words = stated.split()
        return words[0].rstrip(".") if words and _known(words[0].rstrip(".")) else stated or None
    return next(filter(_known, re.findall(r"[\[(]([^\[\]()]+)[\])]", line)), None)


def find_rf_units(line: str) -> str | None:
    """From a remark such as "last column is in [um/Hz]"."""
    match = re.search(r"(?i)\b(?:last|rf)\b.*?(?<!\w)([munµμ]?m/[km]?hz)", line)
    return match[1] if match else None


def _known(text: str) -> bool:
    try:
        return parse_units(text).kind != "other"
    except FofbError:
        return False
