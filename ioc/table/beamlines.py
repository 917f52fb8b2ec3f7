"""The PVs of the motion at one beamline's source."""

from fofb_service.errors import FofbError
from fofb_service.monitor.beamlines import source_fraction

from .kinds import Kind, Pv, of_the_spectra
from .scope import Scope, known

DOUBLE = Kind.DOUBLE


def _motion(scope: Scope) -> tuple[float, float]:
    """A BPM that is silent, masked or switched off says nothing of the beam."""
    beamline, view = known(scope.beamline), scope.live
    for bpm in (number - 1 for number in beamline.bpms):
        switched_off = view.machine.bpms[bpm] and bpm not in view.selection.bpms
        if switched_off or bpm in view.spectra.silent_bpms or bpm in scope.masked:
            raise FofbError(f"BPM {bpm + 1} is not to be believed")
    return known(view.spectra.beamlines.get(beamline.name))


def _beam(scope: Scope) -> tuple[float | None, float | None]:
    return known(scope.beamline).beam(known(scope.name))


def _fraction(scope: Scope) -> float | None:
    return source_fraction(_motion(scope), _beam(scope))


# fmt: off
BEAMLINE = of_the_spectra("Each beamline", per_beamline=True, pvs=[
    Pv("BEAMLINE:NAME:POSITION", DOUBLE, "RMS motion of the source", lambda s: _motion(s)[0],
       units="um", precision=3, archive_s=1, deadband=0.002, note="Up to the cut-off."),
    Pv("BEAMLINE:NAME:ANGLE", DOUBLE, "RMS motion of its angle", lambda s: _motion(s)[1],
       units="urad", precision=3, archive_s=1, deadband=0.0005),
    Pv("BEAMLINE:NAME:FRACTION", DOUBLE, "Larger share of size or divergence", _fraction,
       units="%", precision=2, archive_s=1, deadband=0.02, applies=lambda s: any(_beam(s)),
       alarm_limits=lambda s: (None, known(s.beamline).limit_percent),
       guidance="This beamline's source moves too much. Act as for IBM:MEAN."),
])
# fmt: on

GROUPS = (BEAMLINE,)
