"""The PVs that measure one plane's machine and its sensitivity, and give the results."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fofb_service.arrays import Floats
from fofb_service.measure import MAX_TONES, MeasuredResponse, MeasuredSensitivity
from fofb_service.supervisor import Operation
from fofb_service.supervisor.beam.results import SECONDS_RANGE, UM_RANGE

from .kinds import Group, Kind, Pv, Severity, Value, command, with_readback
from .scope import Scope, known

DOUBLE, LONG, STRING, TEXT = Kind.DOUBLE, Kind.LONG, Kind.STRING, Kind.TEXT


def _setting(name: str, description: str, key: str, units: str, limits: tuple[float, float]) -> Pv:
    return Pv(
        name,
        DOUBLE,
        description,
        lambda s: getattr(s.plane.results.kept, key),
        write=lambda s, value, op: s.plane.results.set(op, key, value),
        units=units,
        precision=2,
        limits=limits,
    )


def _response(scope: Scope) -> MeasuredResponse:
    return known(scope.plane.results.response)


def _beside_running(scope: Scope) -> MeasuredResponse:
    results = scope.plane.results
    return known(results.response if results.response_is_beside_running else None)


def _taken(kind: str) -> Callable[[Scope], float]:
    def stamp(scope: Scope) -> float:
        result = getattr(scope.plane.results, kind)
        return float(result.time) if result else time.time()

    return stamp


def _delay(name: str, description: str, array: str, note: str) -> Pv:
    def read(scope: Scope) -> float:
        return _response(scope).machine.dynamics.named[array].delay_samples

    return Pv(name, DOUBLE, description, read, units="samples", precision=2, note=note)


def _lag(name: str, description: str, array: str, key: str, note: str = "") -> Pv:
    def read(scope: Scope) -> float:
        result = _response(scope)
        excited = (result.excited & getattr(result.machine, array)).any()
        return (excited and getattr(result.machine.dynamics.named[array], key)) or 0.0

    return Pv(name, DOUBLE, description, read, units="Hz", precision=1, note=note)


def _file(kind: str) -> Callable[[Scope], str]:
    def read(scope: Scope) -> str:
        results = scope.plane.results
        name = getattr(results.kept, kind)
        return str(results.path(name)) if getattr(results, kind) else ""

    return read


def _suspects(scope: Scope) -> str:
    result = scope.plane.results.response
    return result.suspects if result else ""


def _when(scope: Scope) -> str:
    result = scope.plane.results.response
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(result.time)) if result else ""


def _peak_severity(scope: Scope) -> Severity:
    peak_db = scope.plane.results.peak_db
    return Severity(peak_db is not None and peak_db > scope.supervisor.config.limits.peak_db)


def _curve(name: str, description: str, key: str, units: str, note: str = "") -> Pv:
    def read(scope: Scope) -> Floats:
        values = getattr(_sensitivity(scope), key)
        return np.pad(values, (0, MAX_TONES - len(values)))

    return Pv(name, DOUBLE, description, read, length="tones", units=units, precision=2, note=note)


def _sensitivity(scope: Scope) -> MeasuredSensitivity:
    """Return the measured sensitivity, provided that the gains which ran at the time still run."""
    result = known(scope.plane.results.sensitivity)
    return known(result if result.gains_id == scope.status.gains_id else None)


async def _adopt_file(scope: Scope, name: Value, operation: Operation) -> None:
    await scope.plane.results.adopt(operation, name)


# fmt: off
CONTROLS = Group("Measuring the ring", per_plane=True, control=True, version=lambda s: (
    s.plane.results.kept, s.plane.measurements.progress, s.plane.settings.current,
    s.plane.running.current,
), pvs=[
    replace(_setting("MEASURE:UM", "Most RMS motion to add at any BPM", "um", "um", UM_RANGE),
            note="It may be at most `limits.measure_um`."),
    _setting("MEASURE:SECONDS", "Length of a measurement", "seconds", "s", SECONDS_RANGE),
    command("MEASURE:RESPONSE", "Measure the matrix, delay and lags",
            lambda s, op: s.plane.measurements.measure_response(op)),
    command("MEASURE:SENSITIVITY", "Measure S of the chosen mode",
            lambda s, op: s.plane.measurements.measure_sensitivity(op),
            note="`MODE` chooses the mode whose sensitivity S is measured. The loop must be "
                 "closed."),
    command("MEASURE:STOP", "End a measurement at once",
            lambda s, op: s.plane.measurements.stop(op)),
    Pv("MEASURE:PROGRESS", DOUBLE, "How much of the measurement is done",
       lambda s: s.plane.measurements.progress, units="%", limits=(0, 100),
       note="It ends at 100 after a success, and at 0 after any other outcome."),
    command("MEASURE:ADOPT", "Adopt the last measured response",
            lambda s, op: s.plane.measurements.adopt(op),
            note="The next `COMPUTE` then designs for the measured matrix and dynamics. Nothing "
                 "changes on the DSP until `LOAD`."),
    *with_readback(
        Pv("MEASURE:ADOPTED", TEXT, "Adopted measurement",
           lambda s: s.plane.settings.current.measurement, write=_adopt_file,
           note="It is the name of a file in `state_dir/measurements`, or is empty if none is "
                "adopted. Changing `MATRIX` empties it."),
        lambda s: s.running.settings.measurement),
], introduction=(
    "In [a measurement](../how-to/measure-the-ring.md), the DSP adds a small test signal, and the "
    "IOC works out how the beam responds."
))

RESPONSE = Group("The measured response", per_plane=True, control=True, version=lambda s: (
    s.plane.results.response, s.plane.running.current, s.plane.results.peak_db,
), stamp=_taken("response"), pvs=[
    Pv("MEASURE:FILE", TEXT, "The measured response's file", _file("response"),
       note="You can give this file as the key `response`, or to `fofb analyse --plant`."),
    _delay("MEASURE:DELAY", "Measured delay_samples", "slow",
           "If each array has its own delay, this is the slow array's."),
    _delay("MEASURE:FAST_DELAY", "Measured delay of the fast array", "fast",
           "It equals `MEASURE:DELAY` unless `delay_samples` differs between the arrays."),
    _lag("MEASURE:SLOW_HZ", "Measured slow_corrector_hz", "slow", "corrector_hz"),
    _lag("MEASURE:FAST_HZ", "Measured fast_corrector_hz", "fast", "corrector_hz",
         "It is 0 if there is no fast array."),
    _lag("MEASURE:SLOW_CHAMBER", "Measured slow_chamber_hz", "slow", "chamber_hz",
         "It is 0 if one lag explains the data, or if the devices differ from each other."),
    _lag("MEASURE:FAST_CHAMBER", "Measured fast_chamber_hz", "fast", "chamber_hz",
         note="It is 0 in the same cases as `MEASURE:SLOW_CHAMBER`, and if there is no fast "
              "array."),
    Pv("MEASURE:CHANGE", DOUBLE, "Change from the running matrix",
       lambda s: 100 * _beside_running(s).change, units="%", precision=2,
       note="It compares the measured matrix with that of the running gains. It becomes INVALID "
            "once gains from another matrix are loaded."),
    Pv("MEASURE:ERROR", DOUBLE, "Uncertainty of the measured matrix",
       lambda s: 100 * _response(s).uncertainty, units="%", precision=3,
       note="It is the expected norm of the error, as a share of the matrix's norm."),
    Pv("MEASURE:PEAK", DOUBLE, "Peak of S on the measured ring",
       lambda s: s.plane.results.peak_db, units="dB", precision=2, severity=_peak_severity,
       note="It is the peak that the running gains have on the ring as it was measured. It is "
            "MINOR above `limits.peak_db`, and infinite if that loop is unstable. It becomes "
            "INVALID once other gains are loaded, unless they were designed for this measurement."),
    Pv("MEASURE:COR_HZ", DOUBLE, "Each corrector's -3 dB bandwidth",
       lambda s: _response(s).corrector_hz, length="correctors", units="Hz", precision=0,
       note="An element is NaN if that corrector was not excited."),
    Pv("MEASURE:TIME", STRING, "When the response was measured", _when),
    Pv("MEASURE:SUSPECTS", TEXT, "Reversed, slow, dead or swapped devices", _suspects,
       severity=lambda s: Severity(bool(_suspects(s))),
       note="It is MINOR unless it is empty."),
    Pv("MEASURE:BPM_GAINS", DOUBLE, "Measured gain of each BPM",
       lambda s: _beside_running(s).bpm_gains, length="bpms", precision=3,
       note="The gains are relative to the running matrix. An element is NaN if that BPM was not "
            "measured."),
    Pv("MEASURE:COR_GAINS", DOUBLE, "Measured gain of each corrector",
       lambda s: _beside_running(s).corrector_gains, length="correctors", precision=3,
       note="The gains are relative to the running matrix. An element is NaN if that corrector was "
            "not excited."),
], introduction=(
    "These PVs give the result of the last `MEASURE:RESPONSE`. Names such as `delay_samples` are "
    "[keys of the configuration](configuration.md)."
))

SENSITIVITY = Group("The measured sensitivity", per_plane=True, control=True, version=lambda s: (
    s.plane.results.sensitivity, s.plane.dsp.status and s.plane.dsp.status.gains_id,
), stamp=_taken("sensitivity"), pvs=[
    Pv("MEASURE:S:FILE", TEXT, "The measured sensitivity's file", _file("sensitivity")),
    Pv("MEASURE:S:MODE", LONG, "The mode whose S was measured", lambda s: _sensitivity(s).mode),
    _curve("MEASURE:FREQ", "Frequencies of the measured S", "hz", "Hz", "Unused elements are 0."),
    _curve("MEASURE:S", "Measured S of the mode", "db", "dB",
           "It becomes INVALID once other gains are loaded."),
    _curve("MEASURE:S:ERROR", "Error bar of the measured S", "error_db", "dB",
           "The true curve lies within all the bars at once, with 99.7 % confidence."),
    _curve("MEASURE:S:MODEL", "S of the mode, as the model predicts it", "model_db", "dB"),
], introduction=(
    "These PVs give the result of the last `MEASURE:SENSITIVITY`."
))
# fmt: on

GROUPS = (CONTROLS, RESPONSE, SENSITIVITY)
