"""The PVs that only the panel needs. Both of its programs ask their questions in these words.

An ASK PV is empty when its button would move nothing. It is INVALID when the IOC cannot tell, and
the panel then asks without figures.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fofb_service.arrays import Floats, Indices, Mask, mask_of
from fofb_service.machine import ARRAY_NAMES
from fofb_service.supervisor.loop.left_out import NOTICEABLE_UM

from .kinds import Group, Kind, Length, Pv, Severity, of_the_spectra
from .orbit import controlled_error, orbit_error, share_of_limits
from .scope import Scope, known

ALARM_LIST_BYTES = 4096


def _plane(scope: Scope) -> str:
    return known(scope.name).upper()


def _most(values: Floats) -> float:
    return float(np.abs(values).max(initial=0))


def _shift_um(scope: Scope, amps: Floats) -> float:
    """The furthest that the orbit moves at any BPM when these currents go."""
    return 1e3 * _most(scope.view.machine.known_response @ amps)


def _open(scope: Scope) -> str:
    if not scope.status.energised:
        return ""
    amps = scope.plane.slow_feedback.mean_amps
    if (um := _shift_um(scope, amps)) < NOTICEABLE_UM:
        return ""
    return (
        f"Open the {_plane(scope)} loop? That drops currents of up to {1e3 * _most(amps):.1f} mA, "
        f"and moves the beam by up to {um:.1f} um. Hold would keep them."
    )


def _close(scope: Scope) -> str | None:
    if scope.status.state.feedback:
        return ""
    if not scope.view.current:  # the orbit may be from before the loop opened
        return None
    if (um := _most(controlled_error(scope))) < NOTICEABLE_UM:
        return ""
    return f"Close the {_plane(scope)} loop? That moves the beam by up to {um:.1f} um."


def _unmask(scope: Scope) -> str:
    if not (bpms := list(scope.status.masked)):
        return ""
    named, um = scope.view.machine.name_bpms(bpms), _most(orbit_error(scope)[bpms])
    return f"Take back {named} in {_plane(scope)}? The loop will steer out up to {um:.1f} um there."


def _release(scope: Scope) -> str:
    if not len(correctors := scope.plane.left_out.correctors):
        return ""
    ma = 1e3 * _most(scope.plane.slow_feedback.mean_amps[correctors])
    named = scope.view.machine.name_correctors(correctors)
    return f"Ramp {named} in {_plane(scope)} to zero, from up to {ma:.1f} mA?"


def _capture(scope: Scope) -> str:
    return (
        f"Take the present orbit as the {_plane(scope)} reference? That moves the reference by up "
        f"to {_most(controlled_error(scope)):.1f} um."
    )


def _undo(scope: Scope) -> str:
    if (before_nm := scope.plane.capture.before_last) is None:
        return ""
    um = _most((before_nm.astype(float) - scope.plane.reference.nm) / 1e3)
    what = "the reference, and the beam," if scope.status.state.feedback else "the reference"
    return f"Undo the last capture in {_plane(scope)}? That moves {what} by up to {um:.1f} um."


def _running(scope: Scope) -> str:
    return f"{_plane(scope)}'s gain set {(scope.status.gains_id or '(none)')[:8]}"


def _running_loop(scope: Scope) -> str:
    return f"{_running(scope)}, whose loop is {scope.status.state.name.lower()}"


def _rollback(scope: Scope) -> str:
    return f"Roll {_running(scope)} back to {known(known(scope.history).rollback)}?"


def _load(scope: Scope) -> str:
    if not scope.status.state.driving:  # closing the loop asks in its turn
        return ""
    candidate = scope.plane.candidate.current
    if candidate is None or scope.plane.candidate.objection:
        return f"LOAD would refuse the {_plane(scope)} candidate just now. Send it all the same?"
    return (
        f"Replace {_running_loop(scope)}, with the candidate {candidate.gated.gains.id[:8]}? "
        f"Its peak of S is {scope.figures.peak_db:.2f} dB."
    )


def _restore(scope: Scope) -> str:
    return f"Replace {_running_loop(scope)}, with the stored set of that id?"


def _measure(scope: Scope) -> str:
    kept = scope.plane.results.kept
    return f"Shake the beam in {_plane(scope)} by up to {kept.um:g} um RMS, for {kept.seconds:g} s?"


def _reload(scope: Scope) -> str:
    running = [_running_loop(replace(scope, name=plane)) for plane in scope.supervisor.planes]
    change = 100 * scope.monitoring.config.reload.max_matrix_change
    return (
        f"Reload from the matrix files, if they have changed by at most {change:g} %? That "
        f"replaces {', and '.join(running)}."
    )


def _peak_share(scope: Scope) -> Floats | None:
    """Return each corrector's furthest current since the last update, in % of its own limit."""
    correctors = scope.spectra.correctors
    if not len(correctors.devices):
        return None
    low, high = (  # the stream has the DSP's outputs, which the magnets subtract
        share_of_limits(scope, -correctors.over_ring(outputs_ua))
        for outputs_ua in (correctors.highest, correctors.lowest)
    )
    return np.where(np.abs(low) > np.abs(high), low, high)


def _clip(array: str) -> Pv:
    def read(scope: Scope) -> float:
        return scope.limits.output_limit_ua[ARRAY_NAMES.index(array)] / 1e6

    description = f"The most that the loop adds, {array} array"
    return Pv(f"CLIP:{array.upper()}", Kind.DOUBLE, description, read, units="A", precision=3)


def _ask(name: str, read: Callable[[Scope], str | None]) -> Pv:
    return Pv(f"ASK:{name}", Kind.TEXT, "The panel's question", read)


def _flags(name: str, length: Length, devices: Callable[[Scope], Indices]) -> Pv:
    def read(scope: Scope) -> Mask:
        return mask_of(devices(scope), scope.length_of(length))

    return Pv(name, Kind.LONG, "1 for each such device", read, length=length)


# fmt: off
PLANE = Group("Panel: a plane", per_plane=True, control=True, public=False, version=lambda s: (
    s.health.heartbeat, s.annunciator.recent, s.plane.dsp.state, s.masked, s.view.current,
    s.history, s.view.selection, s.plane.candidate.current, s.plane.candidate.objection,
), pvs=[
    _ask("OPEN", _open),
    _ask("CLOSE", _close),
    _ask("UNMASK", _unmask),
    _ask("RELEASE", _release),
    _ask("CAPTURE", _capture),
    _ask("UNDO", _undo),
    _ask("LOAD", _load),
    _ask("RESTORE", _restore),
    _ask("ROLLBACK", _rollback),
    _ask("MEASURE", _measure),
    _flags("BPM:MASKED:FLAGS", "bpms", lambda s: np.array(s.masked, int)),
    _flags("BPM:USED:FLAGS", "bpms", lambda s: s.view.selection.bpms),
    _flags("COR:USED:FLAGS", "correctors", lambda s: s.view.selection.correctors),
    _flags("COR:FAST:FLAGS", "correctors", lambda s: np.flatnonzero(s.view.machine.fast)),
    _clip("slow"),
    _clip("fast"),
])

PEAKS = of_the_spectra("Panel: the peak currents", control=True, public=False, pvs=[
    Pv("COR:PEAK", Kind.FLOAT, "Peak current over its clip or trip level", _peak_share,
       length="correctors", units="%", precision=2),
])

SERVICE = Group("Panel: the whole IOC", control=True, public=False, version=lambda s: (
    s.health.heartbeat, s.annunciator.recent, tuple(s.annunciator.alarms.values()),
), pvs=[
    _ask("RELOAD", _reload),
    Pv("ALARMS:LIST", Kind.TEXT, "The alarms that stand, a line for each",
       lambda s: "\n".join(s.annunciator.alarms.values()), text_bytes=ALARM_LIST_BYTES,
       severity=lambda s: Severity.MAJOR if s.annunciator.alarms else Severity.NO_ALARM),
])
# fmt: on

GROUPS = (PLANE, PEAKS, SERVICE)
