"""A client of the Archiver Appliance's retrieval service."""

import json
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, build_opener

import numpy as np

from ...arrays import Floats
from ...config.values import is_loopback
from ...errors import FofbError
from .series import Sample, Series

RETRIEVAL = "/retrieval/data/getData.json"
MOST_BYTES = 32 * 2**20  # of a reply: some 15,000 texts, or five times the most spectra asked for
MOST_SILENCES = 3  # after so many requests without an answer, the rest are not worth their wait
INVALID = 3
UNKNOWN = "not in the archive"

Decoder = Callable[[Any], Any]


def number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def waveform(value: Any) -> Floats | None:
    array = np.array(value, float).reshape(len(value))
    return array if np.isfinite(array).all() else None


def text(value: Any) -> str:
    """Decode a string. A long one that was archived over Channel Access comes as signed bytes."""
    if isinstance(value, str):
        return value
    return bytes(byte % 256 for byte in value).partition(b"\0")[0].decode(errors="replace")


class _Unread(Exception):
    """An error that says why a PV could not be read."""


class _Unanswered(_Unread):
    """A PV could not be read because of a fault in the whole archiver, and not in that PV."""


class Archive:
    def __init__(self, url: str, prefix: str, timeout_s: float) -> None:
        """Check the appliance's `url`, which may end with any part of the retrieval path."""
        try:
            parts = urlsplit(url)
            if parts.username:
                raise FofbError("--archiver cannot take a user name or a password")
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or not url.isascii():
            raise FofbError(f"--archiver needs a URL such as http://archiver:17668, not {url!r}")
        if not 0 < timeout_s <= 86_400:
            raise FofbError("--timeout must be above 0, and at most a day")
        root = (parts.path + "/").partition("/retrieval/")[0].rstrip("/")
        self.url = f"{parts.scheme}://{parts.netloc}{root}"
        self.prefix, self._timeout_s = prefix, timeout_s
        self._opener = build_opener(ProxyHandler({} if is_loopback(parts.hostname or "") else None))
        self.lacks: dict[str, str] = {}
        """The reason why each PV, without its prefix, gave no samples."""
        self._has_answered, self._has_read, self._silences = False, False, 0

    def read(
        self, name: str, decode: Decoder, start: float, end: float, operator: str = ""
    ) -> Series:
        """Return a PV's samples from `start` to `end`, led by the last sample before `start`.

        If there are none, `lacks` gets the reason.

        `operator` is one of the appliance's, such as `lastSample_60`.
        """
        pv = f"{operator}({self.prefix}{name})" if operator else self.prefix + name
        try:
            samples = _parse(self._ask({"pv": pv, "from": _iso(start), "to": _iso(end)}), decode)
            self._has_read = True
            if not samples:
                raise _Unread("no samples by then")
        except _Unread as reason:
            samples = []
            self.lacks.setdefault(name, str(reason))
        return Series(samples)

    def check(self) -> None:
        """Raise FofbError unless some PV has been read."""
        if not self._has_read:
            name, reason = next(iter(self.lacks.items()))
            raise FofbError(
                f"the archiver at {self.url} gave none of the service's PVs ({self.prefix}{name}: "
                f"{reason}). Check the URL and the prefix, and that archive.json was submitted"
            )

    def _ask(self, query: dict[str, str]) -> bytes:
        if self._silences >= MOST_SILENCES:
            raise _Unread("not asked for, as the archiver had stopped answering")
        try:
            return self._fetch(f"{self.url}{RETRIEVAL}?{urlencode(query)}")
        except _Unanswered as reason:
            if not self._has_answered:
                raise FofbError(f"cannot read the archiver at {self.url}: {reason}") from None
            self._silences += 1
            raise
        finally:
            self._has_answered = True

    def _fetch(self, url: str) -> bytes:
        deadline, body = time.monotonic() + self._timeout_s, bytearray()
        try:
            with self._opener.open(url, timeout=self._timeout_s) as reply:
                while chunk := reply.read1(2**16):
                    body += chunk
                    if len(body) > MOST_BYTES:
                        raise _Unread(f"over {MOST_BYTES >> 20} MB; choose a shorter period")
                    if time.monotonic() > deadline:
                        raise TimeoutError
        except HTTPError as error:
            error.close()
            if error.code in (404, 500):  # these are about one PV
                raise _Unread(UNKNOWN if error.code == 404 else "HTTP status 500") from None
            raise _Unanswered(f"HTTP status {error.code}") from None
        except (OSError, HTTPException, UnicodeError) as error:
            cause = error.reason if isinstance(error, URLError) else error
            if isinstance(cause, TimeoutError):
                raise _Unanswered(f"no answer in {self._timeout_s:g} s; see --timeout") from None
            raise _Unanswered(getattr(cause, "strerror", None) or repr(cause)[:200]) from None
        return bytes(body)


def _iso(instant: float) -> str:
    return datetime.fromtimestamp(instant, UTC).isoformat("T", "milliseconds")[:-6] + "Z"


def _parse(body: bytes, decode: Decoder) -> list[Sample]:
    """Decode the appliance's JSON reply.

    Java writes NaN and Infinity bare, and Python reads them so.
    """
    samples = []
    try:
        (*replies,) = json.loads(body)
        for event in (event for reply in replies for event in reply["data"]):
            fields = event.get("fields", {})
            lost = fields.get("cnxlostepsecs")
            samples.append(
                Sample(
                    int(event["secs"]) + int(event["nanos"]) / 1e9,
                    None if event["severity"] >= INVALID else decode(event["val"]),
                    None if lost is None else float(int(lost)),
                    float(int(fields.get("cnxregainedepsecs", 0))),
                    int(event["severity"]),
                )
            )
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise _Unread("the reply is cut short, or is not this PV's samples in JSON") from None
    return sorted(samples, key=lambda sample: sample.time)
