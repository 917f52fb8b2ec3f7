"""Reads a period from the archive and the store."""

import sqlite3
from collections.abc import Iterable, Iterator
from functools import partial

from ...arrays import Floats
from ...config import Config, Plane
from ...errors import FofbError
from ...store import Load, Store
from . import loop
from .archive import Archive, Decoder, number, text, waveform
from .coverage import CONNECTING_S, NOTICE_S, Coverage, find_gaps, patience_s, without_beam
from .hand_over import read_hand_over
from .lines import ArchivedSpectra, NewLines, new_lines
from .period import Period
from .restarts import find_restarts
from .series import Series, pv_of
from .shift import BeamlineTrends, PlaneShift, Shift
from .spans import Spans
from .trends import Trend, trend
from .trips import PostMortemFiles

BANDS = {"low": "IBM:LOW", "mid": "IBM:MID", "high": "IBM:HIGH", "all": "IBM:MEAN"}
ALARMS = ("ALARM:STREAM", "ALARM:RELOAD", "ALARM:STORE")
PLANE_ALARMS = ("ALARM:BPM", "ALARM:DEVICE", "ALARM:GAINS")
RECONNECTION_PVS = ("HEARTBEAT", "CA_CLNT_CNT")
"""The PVs that show the archiver's reconnections. They have changed whenever it connects again, and
their samples are few enough to be read whole. Earlier releases archived only the second, which a
gateway hides the archiver from."""
STORE = "the store"
LOOK_BACK_S = 86_400  # the most time before the period that says which lines are usual
LOOK_AHEAD_S = 7 * 86_400  # for the sample that tells when a lasting outage of the IOC began


def gather(config: Config, archive: Archive, period: Period) -> Shift:
    return _Reader(config, archive, period).shift()


class _Reader:
    def __init__(self, config: Config, archive: Archive, period: Period) -> None:
        self._config, self._archive, self._period = config, archive, period
        self._earlier = period.start - min(period.seconds, LOOK_BACK_S)
        self._lacks: dict[str, str] = {}
        planes = config.planes
        self._states = {p: self._whole(pv_of(p, "STATE")) for p in planes}
        self._spectra = {
            p: self._lasts(pv_of(p, "ASD:LOG"), waveform, self._earlier) for p in planes
        }
        self._bands = {
            name: self._lasts(name, number, period.start)
            for name in (pv_of(plane, band) for plane in planes for band in BANDS.values())
        }
        self._axes = self._changes("FREQ:LOG", waveform)
        self._patience_s = max(
            patience_s(period, config.monitor, s) for s in self._spectra.values()
        )
        whole = [*self._states.values(), *map(self._whole, RECONNECTION_PVS)]
        unbinned_patience_s = self._patience_s - period.bin_s
        restarts = find_restarts(whole, self._read_round, unbinned_patience_s, period.span)
        binned = self._spectra.values(), self._bands.values()
        gaps = find_gaps(period, whole, *binned, self._patience_s, restarts)
        missing = Spans((gap.start, gap.end) for gap in gaps)
        self._unplaced = period.span & Spans(
            span for span in restarts.unplaced if not Spans([span]) & missing
        )
        names = "PERMIT", *(pv_of(plane, "EXCITING") for plane in planes)
        flags = {name: self._changes(name, number) for name in names}
        excited = Spans(span for name in names[1:] for span in flags[name].when(1))
        no_beam = without_beam(flags["PERMIT"])
        self._coverage = Coverage(period, gaps, no_beam, excited, config.monitor)
        for name, flag in flags.items():  # an upgrade may have added it part of the way through
            first = flag.all[0].time if flag.all else 0
            if (self._coverage.recorded & Spans([(0, first)])).seconds > CONNECTING_S:
                self._lacks[name] = f"no samples before {period.clock(first)}"

    def shift(self) -> Shift:
        config, archive, coverage = self._config, self._archive, self._coverage
        archive.check()
        stored = {plane: self._from_store(plane) for plane in config.planes}
        planes = {plane: self._plane(plane, *stored[plane]) for plane in config.planes}
        names = [*ALARMS, *(pv_of(plane, name) for plane in planes for name in PLANE_ALARMS)]
        alarms = sorted(self._alarms(names), key=lambda alarm: alarm.start)
        loads = {plane: loads for plane, (loads, _) in stored.items()}
        hand_over = read_hand_over(config, archive, coverage, self._states, loads)
        return Shift(
            config,
            archive.url,
            coverage,
            self._patience_s,
            planes,
            alarms,
            archive.lacks | self._lacks,
            hand_over,
            self._unplaced,
        )

    def _plane(self, plane: Plane, stored: list[Load], writes: list[loop.Write]) -> PlaneShift:
        period, coverage, state = self._period, self._coverage, self._states[plane]
        states = {name: state.when(n) & coverage.recorded for n, name in enumerate(loop.STATES)}
        known = Spans(span for spans in states.values() for span in spans)
        with_beam_s, closed = (
            (known - coverage.no_beam).seconds,
            states["Closed"] - coverage.no_beam,
        )
        causes = {key: self._texts(pv_of(plane, name)) for key, name in loop.CAUSES.items()}
        files = PostMortemFiles(self._config.state_dir, plane)
        ramp_s, running = self._config.dsp.ramp_s, self._texts(pv_of(plane, "GAINS_RBV"))
        spectra = ArchivedSpectra.of(self._axes, self._spectra[plane])
        return PlaneShift(
            states | {"Unknown": period.span - known},
            closed.seconds / with_beam_s if with_beam_s else None,
            list(loop.outages(state, coverage, causes, writes, ramp_s, files)),
            loop.loads(stored, running, period.start, period.end),
            {band: self._trend(pv_of(plane, name)) for band, name in BANDS.items()},
            self._trend(pv_of(plane, "ORBIT:RMS")),
            spectra,
            self._new_lines(plane, spectra) if spectra else None,
            {
                beamline.name: BeamlineTrends(
                    beamline.limit_percent,
                    *(
                        self._trend(pv_of(plane, f"BEAMLINE:{beamline.name}:{figure}"))
                        for figure in ("FRACTION", "POSITION", "ANGLE")
                    ),
                )
                for beamline in self._config.beamlines
            },
        )

    def _new_lines(self, plane: Plane, spectra: ArchivedSpectra) -> NewLines | None:
        settling_s = self._config.dsp.ramp_s + self._coverage.memory_s
        unsteady = (~self._states[plane].when(loop.CLOSED)).widened(NOTICE_S, settling_s)
        steady = ~(unsteady | self._coverage.left_out)
        return new_lines(spectra, steady, self._period.start, partial(self._peaks_at, plane))

    def _peaks_at(self, plane: Plane, instant: float) -> Floats | None:
        instant += 0.002  # as a request's times are cut to milliseconds
        samples = self._archive.read(pv_of(plane, "ASD:LOG:HZ"), waveform, instant, instant)
        return next((step.value for step in samples.steps(instant, instant)), None)

    def _alarms(self, names: Iterable[str]) -> Iterator[loop.Alarm]:
        for name in names:
            yield from loop.episodes(name, self._texts(name), self._coverage.recorded)

    def _from_store(self, plane: Plane) -> tuple[list[Load], list[loop.Write]]:
        store = Store(self._config.state_dir, read_only=True)
        try:
            if not store.path.exists():
                raise FofbError(f"there is none in {self._config.state_dir}")
            commands = [pv_of(plane, name) for name in loop.COMMANDS]
            return store.loads(plane), store.writers(commands, 0, self._period.end)
        except (sqlite3.Error, OSError, FofbError) as error:
            self._lacks[STORE] = str(error)
            return [], []

    def _trend(self, name: str) -> Trend | None:
        start, end, bin_s = self._period.start, self._period.end, self._period.bin_s
        lasts = peaks = self._bands.get(name) or self._lasts(name, number, start)
        if bin_s and lasts.all:
            peaks = self._archive.read(name, number, start, end, f"maxSample_{bin_s}")
        return trend(self._coverage, lasts, peaks)

    def _lasts(self, name: str, decode: Decoder, start: float) -> Series:
        """Read the last sample of each bin.

        Unlike the appliance's other operators, this one keeps waveforms, and invents no time.
        """
        operator = f"lastSample_{self._period.bin_s}" if self._period.bin_s else ""
        return self._archive.read(name, decode, start, self._period.end, operator)

    def _whole(self, name: str) -> Series:
        return self._archive.read(name, number, self._earlier, self._period.end + LOOK_AHEAD_S)

    def _read_round(self, instant: float) -> list[Series]:
        """Read two busy PVs without bins, which would lose the archiver's marks."""
        plane, reach_s = next(iter(self._config.planes)), self._patience_s
        return [
            self._archive.read(pv_of(plane, name), decode, instant - reach_s, instant + reach_s)
            for name, decode in [("ASD:LOG", waveform), ("IBM:MEAN", number)]
        ]

    def _changes(self, name: str, decode: Decoder) -> Series:
        return self._archive.read(name, decode, self._earlier, self._period.end)

    def _texts(self, name: str) -> Series:
        return self._archive.read(name, text, self._period.start, self._period.end)
