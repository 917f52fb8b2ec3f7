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
    """Return the array's least margin in A, and the number from 1 of the corrector that has it.

    An empty array gives its whole output limit, and the number 0.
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
           units="mA", precision=3, archive_s=1, deadband=0.002,
           note="It leaves out the DC part of their currents."),
    ]


def _headroom_pvs(array: str) -> list[Pv]:
    return [
        Pv(f"HEADROOM:{array.upper()}", DOUBLE, f"Least margin of a {array} corrector",
           lambda s: _headroom(s, array)[0], units="A", precision=3, archive_s=1, deadband=0.01,
           alarm_limits=lambda s: _headroom_limits(s, array), alarms_below=True,
           note="It is MINOR at the level that `headroom_warning_percent` sets, and MAJOR at 0.",
           applies=_has_correctors,
           guidance=f"A {array} corrector is close to its output limit or its trip level. Lower "
                    f"the current of the corrector that HEADROOM:{array.upper()}:COR names."),
        Pv(f"HEADROOM:{array.upper()}:COR", LONG, f"The {array} corrector with least margin",
           lambda s: _headroom(s, array)[1]),
        Pv(f"HEADROOM:{array.upper()}:NAME", Kind.STRING, f"Name of HEADROOM:{array.upper()}:COR",
           lambda s: _nearest_name(s, array),
           note="It is empty if the matrix file names no correctors."),
    ]


def _band(band: int, name: str, note: str) -> Pv:
    return Pv(f"IBM:{name}", DOUBLE, f"Mean IBM in the {name.lower()} band",
              lambda s: s.live.mean_ibm(band),
              units="um", precision=3, archive_s=1, deadband=0.002, note=note)


def _log_array(array: str) -> Pv:
    return Pv(f"ASD:{array.upper()}:LOG", FLOAT, f"ASD:{array.upper()}, log-binned",
              lambda s: s.log_bins.asd(_corrector_asd(s, array)),
              length="log_bins", units=CORRECTOR_ASD, precision=5, archive_s=10)


CHOICES = Group("Choosing the spectra to show", per_plane=True, version=lambda s: (
    s.view.bpm, s.view.mode, s.view.machine,
), pvs=[
    Pv("BPM", LONG, "The BPM shown in ASD and IBM", lambda s: s.view.bpm,
       write=lambda s, number, _: s.view.choose_bpm(number)),
    Pv("BPM:NAME", Kind.STRING, "Name of the chosen BPM",
       lambda s: str(s.view.machine.bpm_names[s.view.bpm - 1]),
       note="It comes from the matrix file, and is empty if that names no BPMs."),
    Pv("BPM:NUMBERS", LONG, "The numbers of all the BPMs",
       lambda s: np.arange(s.length_of("bpms")) + 1, length="bpms",
       note="It holds 1, 2, 3 and so on, as the axis for a plot round the ring."),
    Pv("COR:NUMBERS", LONG, "The numbers of all the correctors",
       lambda s: np.arange(s.length_of("correctors")) + 1, length="correctors",
       note="It holds 1, 2, 3 and so on, as the axis for a plot round the ring."),
    Pv("MODE", LONG, "The mode shown in ASD:MODE", lambda s: s.view.mode,
       write=lambda s, number, _: s.view.choose_mode(number),
       note="The modes are the left singular vectors of the running gains' response matrix, and "
            "mode 1 is the strongest."),
    command("SPECTRA:SAVE", "Save the present spectra for comparison", lambda s, _: s.view.save()),
])

CHOSEN = Group("Spectra of the chosen BPM and mode", per_plane=True, version=lambda s: (
    s.view.source.snapshot, s.view.fresh, s.view.bpm, s.view.mode,
), stamp=lambda s: s.spectra.time, pvs=[
    Pv("ASD", FLOAT, "ASD of the chosen BPM", lambda s: s.spectra.asd(s.view.bpm - 1),
       length="bins", units=BEAM_ASD, precision=5),
    Pv("IBM", FLOAT, "IBM of the chosen BPM", lambda s: s.spectra.ibm(s.view.bpm - 1),
       length="bins", units="um", precision=3),
    Pv("ASD:MODE", FLOAT, "ASD of the chosen mode", lambda s: s.live.mode_asd,
       length="bins", units=BEAM_ASD, precision=5,
       note="Its average starts afresh when you choose a mode."),
], introduction=(
    "The ASD is the amplitude spectral density. The IBM is the integrated beam motion, which is "
    "the RMS motion up to each frequency. The frequencies are in `FREQ`. See [how the spectra are "
    "computed](../explanations/spectra.md)."
))

SAVED = Group("Saved spectra", per_plane=True, version=lambda s: (s.view.saved, s.view.bpm), pvs=[
    Pv("ASD:SAVED", FLOAT, "Saved ASD of the chosen BPM",
       lambda s: known(s.view.saved).asd(s.view.bpm - 1),
       length="bins", units=BEAM_ASD, precision=5),
    Pv("IBM:SAVED", FLOAT, "Saved IBM of the chosen BPM",
       lambda s: known(s.view.saved).ibm(s.view.bpm - 1), length="bins", units="um", precision=3),
    Pv("IBM:BPMS:SAVED", DOUBLE, "Saved IBM of every BPM", lambda s: known(s.view.saved).ring_ibm,
       length="bpms", units="um", precision=3),
], introduction=(
    "These PVs hold the spectra from the last `SPECTRA:SAVE`, until the IOC stops."
))

RING = of_the_spectra("Motion round the whole ring", pvs=[
    Pv("ORBIT", DOUBLE, "Mean position of every BPM", lambda s: s.spectra.orbit,
       length="bpms", units="um", precision=3,
       note="The mean is over the time since the previous update."),
    Pv("IBM:BPMS", DOUBLE, "IBM of every BPM at the cut-off", lambda s: s.spectra.ring_ibm,
       length="bpms", units="um", precision=3),
    Pv("IBM:MEAN", DOUBLE, "Mean IBM of the controlled BPMs", lambda s: s.live.mean_ibm(),
       units="um", precision=3, alarm_limits=_ibm_limits, archive_s=1, deadband=0.002,
       guidance="The beam moves more than it should. Check that the loop is closed. Then look for "
                "new lines, which are narrow peaks, in the ASD. If the PV is INVALID, the IOC is "
                "getting no spectra, or the BPMs give only zeros.",
       note="It is MINOR at `ibm_warning_um`, and MAJOR at `ibm_alarm_um`."),
    _band(0, "LOW", "The band reaches up to the first frequency in `monitor.bands_hz`."),
    _band(1, "MID", "The band lies between the two frequencies in `monitor.bands_hz`."),
    _band(2, "HIGH", "The band reaches from the second frequency in `monitor.bands_hz` up to the "
                     "cut-off."),
    Pv("IBM:WORST", DOUBLE, "Largest IBM of a controlled BPM", lambda s: s.live.worst_ibm,
       units="um", precision=3, alarm_limits=_ibm_limits, archive_s=1, deadband=0.002,
       guidance="The beam moves too much at one BPM at least. Read its number in IBM:WORST:BPM, "
                "write that number to the PV named BPM, and look at the ASD. If the neighbouring "
                "BPMs are quiet, suspect the BPM itself.",
       note="It has the same alarm limits as `IBM:MEAN`."),
    Pv("IBM:WORST:BPM", LONG, "The BPM with the largest IBM",
       lambda s: s.live.worst_bpm, archive_s=1),
    Pv("IBM:WORST:NAME", Kind.STRING, "Name of the BPM with the largest IBM",
       lambda s: str(s.view.machine.bpm_names[known(s.live.worst_bpm) - 1]),
       note="It comes from the matrix file, and is empty if that names no BPMs."),
    Pv("IBM:FRACTION", DOUBLE, "Largest IBM as a share of the beam size",
       lambda s: s.live.beam_fraction,
       units="%", precision=2, alarm_limits=lambda s: BEAM_FRACTION_PERCENT,
       archive_s=1, deadband=0.05, applies=lambda s: bool(s.view.table.beam_size_um),
       note="It is MINOR at 3 % and MAJOR at 10 %. Without the key `beam_size_um`, it is INVALID.",
       guidance="At one BPM at least, the motion is too large for the beam's size there. Check "
                "that the loop is closed. Then look for new lines, which are narrow peaks, in the "
                "ASD."),
    *_array_pvs("slow"),
    *_array_pvs("fast"),
], introduction=(
    "The IBM in these PVs is the RMS motion up to the cut-off, which is `monitor.cutoff_hz`. The "
    "correctors' PVs need a stream that carries the correctors' values."
))

HEADROOM = of_the_spectra("The correctors' headroom", pvs=[
    *_headroom_pvs("slow"), *_headroom_pvs("fast"),
], introduction=(
    "A corrector's margin is the nearest that its current has come, since the previous update, to "
    "its output limit or its trip level."
))

AVERAGE = Group("The frames in the spectra", per_plane=True, version=lambda s: (
    s.view.source.snapshot, s.view.fresh, s.view.current,
), stamp=lambda s: s.spectra.time, pvs=[
    Pv("SPECTRA:FIRST", DOUBLE, "Counter of the average's first frame",
       lambda s: s.spectra.first_frame, note="It is INVALID if the stream has no frame counter."),
    Pv("SPECTRA:FRAMES", LONG, "Frames that the average spans",
       lambda s: s.spectra.frames if s.view.current else 0,
       note="After a change of the loop's state, gains or reference, it is 0 until the spectra "
            "come wholly from after that change."),
], introduction=(
    "The spectra are a sliding average. These PVs say which frames of the stream it covers."
))

ARCHIVED = Group("Spectra for the archive", per_plane=True, version=_archive_period,
                 period_s=lambda s: s.monitoring.config.monitor.average_s,
                 stamp=lambda s: s.spectra.time, pvs=[
    Pv("ASD:LOG:HZ", FLOAT, "Frequency of each log bin's peak",
       lambda s: s.log_bins.peak_hz(s.live.ring_asd),
       length="log_bins", units="Hz", precision=2, archive_s=10),
    Pv("ASD:LOG", FLOAT, "RMS ASD of controlled BPMs, log-binned",
       lambda s: s.log_bins.asd(s.live.ring_asd),
       length="log_bins", units=BEAM_ASD, precision=5, archive_s=10),
    Pv("IBM:LOG", FLOAT, "RMS IBM of controlled BPMs, log-binned",
       lambda s: s.log_bins.ibm(s.live.ring_ibm),
       length="log_bins", units="um", precision=3, archive_s=10),
    _log_array("slow"),
    _log_array("fast"),
    Pv("IBM:BPMS:TREND", FLOAT, "Slow copy of IBM:BPMS", lambda s: s.spectra.ring_ibm,
       length="bpms", units="um", precision=3, archive_s=10),
], introduction=(
    "These PVs update only once in every `monitor.average_s`, so that they can be archived. The "
    "frequencies of the log-binned spectra are in `FREQ:LOG`."
))
# fmt: on

GROUPS = (CHOICES, CHOSEN, SAVED, RING, HEADROOM, AVERAGE, ARCHIVED)
