"""A stand-in for the Archiver Appliance's retrieval service, on loopback.

It shares no code with the client. Its behaviour is that of the appliance's source at a7a938e, and
the docstrings name the classes that they follow.
"""

import json
import math
import re
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

_time = attrgetter("time")


class Event(NamedTuple):
    time: float
    val: Any
    severity: int = 0
    fields: dict[str, str] | None = None


class Appliance(ThreadingHTTPServer):
    """Serves `events`, which are by PV and in order of time, until its `with` block is left."""

    def __init__(self, events: dict[str, list[Event]]) -> None:
        super().__init__(("127.0.0.1", 0), Retrieval)
        self.events, self.url = events, f"http://127.0.0.1:{self.server_port}"
        self.served = 0
        """How many samples have been sent."""
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def answer(self, path: str) -> tuple[int, Iterator[str]]:
        """The status and the body. DataRetrievalServlet: an unknown operator is ignored."""
        route, _, query = path.partition("?")
        if route != "/retrieval/data/getData.json":
            return 404, iter(())
        try:
            asked = dict(parse_qsl(query))
            start, end = (_instant(asked[key]) for key in ("from", "to"))
            operator, name, *_ = re.split("[(,)]", pv) if "(" in (pv := asked["pv"]) else ("", pv)
        except (KeyError, ValueError):
            return 400, iter(())
        if end < start:
            return 400, iter(())
        if (events := self.events.get(name)) is None:
            return 404, iter(())
        # A store gives the last sample before the start too, however old it is.
        first = max(bisect_left(events, start, key=_time) - 1, 0)
        events = events[first : bisect_right(events, end, key=_time)]
        kind, _, width = operator.partition("_")
        if kind == "lastSample":
            events = _last_samples(events, int(width))
        elif kind == "maxSample":
            events = _maxima(events, int(width), start)
        # MergeDedupConsumer: of those that are not after the start, only the last is sent.
        events = events[max(bisect_right(events, start, key=_time) - 1, 0) :]
        self.served += len(events)
        return 200, _as_json(name, events)


class Retrieval(BaseHTTPRequestHandler):
    server: Appliance

    def do_GET(self) -> None:
        status, body = self.server.answer(self.path)
        with suppress(ConnectionError):
            if status != 200:
                self.send_error(status)
                return
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            for part in body:
                self.wfile.write(part.encode())

    def log_message(self, *_: Any) -> None:
        pass


def _instant(text: str) -> float:
    """TimeUtils: a time without its zone is refused."""
    return datetime.strptime(text, "%Y-%m-%dT%H:%M:%S.%f%z").timestamp()


def _last_samples(events: list[Event], width: int) -> list[Event]:
    """LastSample: bins count from 1970. A sample keeps its time and severity, but no fields."""
    lasts = {int(event.time) // width: event for event in events}
    return [event._replace(fields=None) for event in lasts.values()]


def _maxima(events: list[Event], width: int, start: float) -> list[Event]:
    """SummaryStatsPostProcessor and Max, without the filling of empty bins.

    Each is stamped at its bin's middle, and has its worst severity. NaN is skipped, but an INVALID
    sample is not. A waveform counts as its first element. The sample before the start has the bin
    before the first to itself.
    """
    maxima = []
    for number, group in groupby(
        events, lambda event: int(event.time if event.time >= start else start - width) // width
    ):
        members = list(group)
        values = (e.val[0] if isinstance(e.val, list) else e.val for e in members)
        highest = float(max((v for v in values if not math.isnan(v)), default=math.nan))
        maxima.append(Event((number + 0.5) * width, highest, max(e.severity for e in members)))
    return maxima


def _as_json(name: str, events: list[Event]) -> Iterator[str]:
    """JSONResponse: NaN and Infinity are bare, and a PV without samples may have no entry."""
    data = [
        {"secs": int(time), "val": val, "nanos": int(time % 1 * 1e9), "severity": severity}
        | {"status": 0}
        | ({"fields": fields} if fields else {})
        for time, val, severity, fields in events
    ]
    yield json.dumps([{"meta": {"name": name}, "data": data}] if data else [])
