"""The PVs of one plane's live spectra."""

import numpy as np

from fofb_service.arrays import Floats, Indices
from fofb_service.config import for_array
from fofb_service.machine import ARRAY_NAMES, for_correctors

from .kinds import Group, Kind, Pv, command, of_the_spectra
from .scope import Scope, known

DOUBLE, FLOAT, LONG = Kind.DOUBLE, Kind.FLOAT, Kind.LONG
BEAM_ASD, CORRECTOR_ASD = "um/rtHz", "mA/rtHz"
BEAM_FRACTION_PERCENT = 3.0, 10.0  # the targets of Diamond-II and of Diamond


def _array(scope: Scope, array: str) -> Indices:
    correctors: Indices = getattr(scope.live.selection, array)
    return known(correctors if scope.view.carries(correctors) else None)


def _corrector_asd(scope: Scope, array: str) -> Floats:
    return scope.spectra.corrector_asd(_array(scope, array))


def _headroom(scope: Scope, array: str) -> tuple[float, int]:
    """The least margin in A, and whose it is, from 1. An empty array has the whole clip, and 0.

    A corrector that is left out counts for as long as the DSP gives it a current.
    """
    setpoints, limits = np.zeros(scope.length_of("correctors")), scope.limits
    if scope.service:
        setpoints += scope.plane.slow_feedback.setpoints_ua
    channels, members = scope.spectra.correctors, getattr(scope.view.machine, array)
    driven = channels.devices[~channels.zeros & members[channels.devices]]
    if not len(rows := channels.rows(np.concatenate([_array(scope, array), driven]))):
        return limits.output_limit_ua[ARRAY_NAMES.index(array)] / 1e6, 0
    clips_ua = limits.clips_ua(scope.view.machine.array_of)
    amps = channels.headroom(setpoints, limits.corrector_limit_ua, clips_ua)
    row = rows[amps[rows].argmin()]
    return float(amps[row]), int(channels.devices[row]) + 1


def _nearest_name(scope: Scope, array: str) -> str:
    number = _headroom(scope, array)[1]
    return str(scope.view.machine.corrector_names[number - 1]) if number else ""


def _headroom_limits(scope: Scope, array: str) -> tuple[float, float]:
    table, machine = scope.view.table, scope.view.machine
    members = getattr(machine, array)
    trip_amps = for_correctors(table.corrector_limit_amps, machine.array_of)[members]
    lowest = float(trip_amps.min(initial=for_array(table.output_limit_amps, array)))
    return round(lowest * table.headroom_warning_percent / 100, 6), 0.0


def _has_correctors(scope: Scope) -> bool:
    return bool(len(scope.view.source.correctors))


def _ibm_limits(scope: Scope) -> tuple[float | None, float | None]:
    return scope.view.table.ibm_warning_um, scope.view.table.ibm_alarm_um


def _archive_period(scope: Scope) -> object:
    """Return a value that changes once for each whole average."""
    snapshot, average_s = scope.view.source.snapshot, scope.monitoring.config.monitor.average_s
    return scope.view.fresh, snapshot and snapshot.spectra.time // average_s


# fmt: off
def _array_pvs(array: str) -> list[Pv]:
    return [
        Pv(f"ASD:{array.upper()}", FLOAT, f"RMS of the {array} correctors' ASD",
           lambda s: _corrector_asd(s, array), length="bins", units=CORRECTOR_ASD, precision=5),
        Pv(f"RMS:{array.upper()}", DOUBLE, f"RMS motion of the {array} correctors",
           lambda s: s.spectra.corrector_rms(_array(s, array)),
           units="mA", precision=3, archive_s=1, deadband=0.002),
    ]


def _headroom_pvs(array: str) -> list[Pv]:
    return [
        Pv(f"HEADROOM:{array.upper()}", DOUBLE, f"Least margin of a {array} corrector",
           lambda s: _headroom(s, array)[0], units="A", precision=3, archive_s=1, deadband=0.01,
           alarm_limits=lambda s: _headroom_limits(s, array), alarms_below=True,
           note="To its clip or trip level, since the last update. MAJOR at 0.",
           applies=_has_correctors,
           guidance=f"Lower the current of the corrector in HEADROOM:{array.upper()}:COR."),
        Pv(f"HEADROOM:{array.upper()}:COR", LONG, "That corrector",
           lambda s: _headroom(s, array)[1]),
        Pv(f"HEADROOM:{array.upper()}:NAME", Kind.STRING, "Its name, if any",
           lambda s: _nearest_name(s, array)),
    ]


def _band(band: int, name: str, note: str) -> Pv:
    return Pv(f"IBM:{name}", DOUBLE, f"Mean IBM in the {name.lower()} band",
              lambda s: s.live.mean_ibm(band),
              units="um", precision=3, archive_s=1, deadband=0.002, note=note)


def _log_array(array: str) -> Pv:
    return Pv(f"ASD:{array.upper()}:LOG", FLOAT, f"ASD:{array.upper()}, log-binned",
              lambda s: s.log_bins.asd(_corrector_asd(s, array)),
              length="log_bins", units=CORRECTOR_ASD, precision=5, archive_s=10)


CHOICES = Group("What to show", per_plane=True, version=lambda s: (
    s.view.bpm, s.view.mode, s.view.machine,
), pvs=[
    Pv("BPM", LONG, "The BPM shown in ASD and IBM", lambda s: s.view.bpm,
       write=lambda s, number, _: s.view.choose_bpm(number)),
    Pv("BPM:NAME", Kind.STRING, "Its name in the matrix file, if any",
       lambda s: str(s.view.machine.bpm_names[s.view.bpm - 1])),
    Pv("BPM:NUMBERS", LONG, "1, 2, 3 ...: an axis round the ring",
       lambda s: np.arange(s.length_of("bpms")) + 1, length="bpms"),
    Pv("COR:NUMBERS", LONG, "The same for the correctors",
       lambda s: np.arange(s.length_of("correctors")) + 1, length="correctors"),
    Pv("MODE", LONG, "The mode shown in ASD:MODE", lambda s: s.view.mode,
       write=lambda s, number, _: s.view.choose_mode(number),
       note="1 is the strongest left singular vector of the running gains' matrix."),
    command("SPECTRA:SAVE", "Keep these spectra for comparison", lambda s, _: s.view.save()),
])

CHOSEN = Group("The chosen BPM and mode", per_plane=True, version=lambda s: (
    s.view.source.snapshot, s.view.fresh, s.view.bpm, s.view.mode,
), stamp=lambda s: s.spectra.time, pvs=[
    Pv("ASD", FLOAT, "ASD of the chosen BPM", lambda s: s.spectra.asd(s.view.bpm - 1),
       length="bins", units=BEAM_ASD, precision=5),
    Pv("IBM", FLOAT, "IBM of the chosen BPM", lambda s: s.spectra.ibm(s.view.bpm - 1),
       length="bins", units="um", precision=3),
    Pv("ASD:MODE", FLOAT, "ASD of the chosen mode", lambda s: s.live.mode_asd,
       length="bins", units=BEAM_ASD, precision=5,
       note="Its average starts when the mode is chosen."),
])

SAVED = Group("Saved spectra", per_plane=True, version=lambda s: (s.view.saved, s.view.bpm), pvs=[
    Pv("ASD:SAVED", FLOAT, "Saved ASD of the chosen BPM",
       lambda s: known(s.view.saved).asd(s.view.bpm - 1),
       length="bins", units=BEAM_ASD, precision=5, note="Kept until the IOC stops."),
    Pv("IBM:SAVED", FLOAT, "Saved IBM of the chosen BPM",
       lambda s: known(s.view.saved).ibm(s.view.bpm - 1), length="bins", units="um", precision=3),
    Pv("IBM:BPMS:SAVED", DOUBLE, "Saved IBM of every BPM", lambda s: known(s.view.saved).ring_ibm,
       length="bpms", units="um", precision=3),
])

RING = of_the_spectra("The whole ring", pvs=[
    Pv("ORBIT", DOUBLE, "Mean position of every BPM", lambda s: s.spectra.orbit,
       length="bpms", units="um", precision=3, note="Since the last update."),
    Pv("IBM:BPMS", DOUBLE, "IBM of every BPM at the cut-off", lambda s: s.spectra.ring_ibm,
       length="bpms", units="um", precision=3),
    Pv("IBM:MEAN", DOUBLE, "Mean IBM of the controlled BPMs", lambda s: s.live.mean_ibm(),
       units="um", precision=3, alarm_limits=_ibm_limits, archive_s=1, deadband=0.002,
       guidance="The beam moves more than it should. Check that the loop is closed, then look "
       "for new lines in the ASD. INVALID means that no spectra are coming, or only zeros."),
    _band(0, "LOW", "Up to the first of `monitor.bands_hz`."),
    _band(1, "MID", "Between the two."),
    _band(2, "HIGH", "From the second to the cut-off."),
    Pv("IBM:WORST", DOUBLE, "Largest IBM of a controlled BPM", lambda s: s.live.worst_ibm,
       units="um", precision=3, alarm_limits=_ibm_limits, archive_s=1, deadband=0.002,
       guidance="Choose the BPM in IBM:WORST:BPM and look at its ASD. If its neighbours are "
       "quiet, suspect the BPM itself."),
    Pv("IBM:WORST:BPM", LONG, "The BPM with that IBM", lambda s: s.live.worst_bpm, archive_s=1),
    Pv("IBM:WORST:NAME", Kind.STRING, "Its name in the matrix file, if any",
       lambda s: str(s.view.machine.bpm_names[known(s.live.worst_bpm) - 1])),
    Pv("IBM:FRACTION", DOUBLE, "Largest IBM over the beam size", lambda s: s.live.beam_fraction,
       units="%", precision=2, alarm_limits=lambda s: BEAM_FRACTION_PERCENT,
       archive_s=1, deadband=0.05, applies=lambda s: bool(s.view.table.beam_size_um),
       note="MINOR at 3 %, MAJOR at 10 %; INVALID without `beam_size_um`.",
       guidance="Somewhere the motion is too large for the beam's size. Act as for IBM:MEAN."),
    *_array_pvs("slow"),
    *_array_pvs("fast"),
])

HEADROOM = of_the_spectra("Headroom", pvs=[*_headroom_pvs("slow"), *_headroom_pvs("fast")])

AVERAGE = Group("The average", per_plane=True, version=lambda s: (
    s.view.source.snapshot, s.view.fresh, s.view.current,
), stamp=lambda s: s.spectra.time, pvs=[
    Pv("SPECTRA:FIRST", DOUBLE, "Counter of the average's first frame",
       lambda s: s.spectra.first_frame, note="INVALID where the stream has no counter."),
    Pv("SPECTRA:FRAMES", LONG, "Frames that the average spans",
       lambda s: s.spectra.frames if s.view.current else 0,
       note="0 from a change of the loop until there are spectra wholly after it."),
])

ARCHIVED = Group("Slow copies for the archiver", per_plane=True, version=_archive_period,
                 period_s=lambda s: s.monitoring.config.monitor.average_s,
                 stamp=lambda s: s.spectra.time, pvs=[
    Pv("ASD:LOG:HZ", FLOAT, "Frequency of each log bin's peak",
       lambda s: s.log_bins.peak_hz(s.live.ring_asd),
       length="log_bins", units="Hz", precision=2, archive_s=10),
    Pv("ASD:LOG", FLOAT, "RMS ASD of controlled BPMs, log-binned",
       lambda s: s.log_bins.asd(s.live.ring_asd),
       length="log_bins", units=BEAM_ASD, precision=5, archive_s=10,
       note="Over `FREQ:LOG`. These update once every `monitor.average_s`."),
    Pv("IBM:LOG", FLOAT, "RMS IBM of controlled BPMs, log-binned",
       lambda s: s.log_bins.ibm(s.live.ring_ibm),
       length="log_bins", units="um", precision=3, archive_s=10),
    _log_array("slow"),
    _log_array("fast"),
    Pv("IBM:BPMS:TREND", FLOAT, "Slow copy of IBM:BPMS", lambda s: s.spectra.ring_ibm,
       length="bpms", units="um", precision=3, archive_s=10),
])
# fmt: on

GROUPS = (CHOICES, CHOSEN, SAVED, RING, HEADROOM, AVERAGE, ARCHIVED)
