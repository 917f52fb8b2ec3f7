"""Archives that are written down rather than recorded, so that every figure is known exactly."""

import json
from datetime import UTC, datetime

import numpy as np
import scipy.signal
from rig import fofb

from fofb_service.monitor.view import LogBins
from tools.demo_shift.appliance import Appliance, Event

START = datetime(2025, 3, 10, 7, tzinfo=UTC).timestamp()
HOUR, DAY = 3600, 86_400
OFFLINE, OPEN, CLOSED, TRIPPED, HELD = range(5)
BANDS = ("IBM:LOW", "IBM:MID", "IBM:HIGH", "IBM:MEAN")
TEXTS = ("ALARM:TRIP", "ALARM:LOOP", "ALARM:DSP", "ALARM:BPM", "ALARM:DEVICE", "ALARM:GAINS")
TEXTS += ("ALARM:CORRECTION", "ALARM:HELD", "ALARM:REF", "ALARM:PAUSES", "ALARM:FIRMWARE")
TEXTS += ("ALARM:TIMING", "BPM:MASKED")
STEADY = {"BW_RBV": 150.0, "BW:SLOW_RBV": 20.0, "MU_RBV": 0.5, "IBM:WORST": 1.0}
STEADY |= {"IBM:FRACTION": 1.0, "HEADROOM:SLOW": 4.0, "HEADROOM:FAST": 4.0}
BEAMLINE = 'beamlines=[{name="I+4", bpms=[1,2], distances_m=[2,2], size_um=[9,9], limit_percent=5}]'
HZ = np.arange(5001.0)
LOG_BINS = LogBins(HZ)
FLOOR = 0.1 / (1 + HZ)


def chars(text):
    return np.frombuffer(text.encode().ljust(1024, b"\0"), np.int8).tolist()


def with_lines(*lines):
    """The ASD on FREQ of the floor and these (Hz, µm RMS), by scipy."""
    seconds = np.arange(30_000) / 1e4
    tones = sum((um * 2**0.5 * np.sin(2 * np.pi * hz * seconds) for hz, um in lines), 0 * seconds)
    return np.sqrt(FLOOR**2 + scipy.signal.welch(tones, 1e4, nperseg=10_000)[1])


class MadeUp:
    """A quiet ring with both loops closed, until told otherwise. Times count from START."""

    def __init__(self, config, seconds=8 * HOUR, every_s=10):
        self.config, self.seconds, self.events = config, seconds, {}
        self.times = START + np.arange(0.25 - min(seconds, DAY), seconds + 60, every_s)
        self.set("PERMIT", (-2 * DAY, 1))
        self.set("FREQ:LOG", (-2 * DAY, LOG_BINS.frequency.tolist()))
        self.set("CA_CLNT_CNT", (-2 * DAY, 3))
        self.set("HEARTBEAT", (-2 * DAY, 0))  # a test that needs its beats adds them
        for name in ("STREAM", "RELOAD", "STORE", "INTERNAL", "PERMIT", "COMPUTE"):
            self.say(f"ALARM:{name}")
        self.vary("X:ORBIT:RMS", lambda t: 0.5 + 0 * t)
        self.spectra("X", (-np.inf, FLOOR))
        for plane in "XY":
            self.set(f"{plane}:STATE", (-2 * DAY, CLOSED))
            self.set(f"{plane}:EXCITING", (-2 * DAY, 0))
            self.set(f"{plane}:GAINS_RBV", (-2 * DAY, "0123abcd"))
            self.set(f"{plane}:BPM:ENABLE_RBV", (-2 * DAY, [1] * 8))
            self.set(f"{plane}:COR:ENABLE_RBV", (-2 * DAY, [1] * 12))
            for name, value in STEADY.items():
                self.set(f"{plane}:{name}", (-2 * DAY, value))
            for name in TEXTS:
                self.say(f"{plane}:{name}")
            for name in (*BANDS, "ORBIT:RMS"):
                self[f"{plane}:{name}"] = self["X:ORBIT:RMS"]
            for name in ("ASD:LOG", "ASD:LOG:HZ"):
                self[f"{plane}:{name}"] = self[f"X:{name}"]

    def __getitem__(self, name):
        return self.events[f"FOFB:{name}"]

    def __setitem__(self, name, events):
        self.events[f"FOFB:{name}"] = events

    def drop(self, *names):
        for name in names:
            del self.events[f"FOFB:{name}"]

    def set(self, name, *changes):
        """Each change is the time, the value, and perhaps the severity and the fields."""
        self[name] = [Event(START + at, *rest) for at, *rest in changes]

    def add(self, name, *changes):
        self[name] = sorted(self[name] + [Event(START + at, *rest) for at, *rest in changes])

    def say(self, name, *changes):
        self.set(name, *((at, chars(text)) for at, text in [(-2 * DAY, ""), *changes]))

    def vary(self, name, function):
        self[name] = list(map(Event, self.times.tolist(), function(self.times - START).tolist()))

    def spectra(self, plane, *changes):
        """Each change is the time and the ASD on FREQ."""
        binned = [LOG_BINS.asd(asd).round(8).tolist() for _, asd in changes]
        which = np.searchsorted([at for at, _ in changes], self.times - START) - 1
        self[f"{plane}:ASD:LOG"] = list(map(Event, self.times.tolist(), (binned[i] for i in which)))
        peaks = [(max(at, -2 * DAY), LOG_BINS.peak_hz(asd).tolist()) for at, asd in changes]
        self.set(f"{plane}:ASD:LOG:HZ", *peaks)

    def silence(self, start, end):
        for name, events in self.events.items():
            self.events[name] = [e for e in events if not start <= e.time - START < end]

    def restart_archiver(self, start, end):
        """As the appliance does, store on connecting each value that is new, and mark the first."""
        for name, events in self.events.items():
            before = [e for e in events if e.time < START + start]
            after = [e for e in events if e.time >= START + end]
            after = events[len(before) : len(events) - len(after)][-1:] + after
            if after:
                regained = str(int(max(START + end, after[0].time)))
                fields = {"startup": "true", "cnxlostepsecs": "0", "cnxregainedepsecs": regained}
                after[0] = after[0]._replace(fields=fields)
            self.events[name] = before + after

    def run(self, *options, server=Appliance):
        start, end = (datetime.fromtimestamp(START + at, UTC) for at in (0, self.seconds))
        with server(self.events) as self.appliance:
            archiver = f"--archiver={self.appliance.url}"
            return fofb(
                "shift-report", self.config, archiver, "--from", start, "--to", end, *options
            )

    def figures(self, *options, **server):
        result = self.run("--json", *options, **server)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    def page(self, *options, **server):
        """The figures, and the page's text."""
        path = self.config.with_name("shift.html")
        return self.figures("-o", path, *options, **server), path.read_text()
