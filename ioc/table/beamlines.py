"""The PVs of the motion at one beamline's source."""

from fofb_service.errors import FofbError
from fofb_service.monitor.beamlines import source_fraction

from .kinds import Kind, Pv, of_the_spectra
from .scope import Scope, known

DOUBLE = Kind.DOUBLE


def _motion(scope: Scope) -> tuple[float, float]:
    """Return the source's motion. Raises if either BPM is silent, masked or switched off."""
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
BEAMLINE = of_the_spectra("Motion at the beamlines", per_beamline=True, pvs=[
    Pv("BEAMLINE:NAME:POSITION", DOUBLE, "RMS motion of the source's position",
       lambda s: _motion(s)[0],
       units="um", precision=3, archive_s=1, deadband=0.002),
    Pv("BEAMLINE:NAME:ANGLE", DOUBLE, "RMS motion of the source's angle", lambda s: _motion(s)[1],
       units="urad", precision=3, archive_s=1, deadband=0.0005),
    Pv("BEAMLINE:NAME:FRACTION", DOUBLE, "Source's motion as a share of the beam", _fraction,
       units="%", precision=2, archive_s=1, deadband=0.02, applies=lambda s: any(_beam(s)),
       alarm_limits=lambda s: (None, known(s.beamline).limit_percent),
       guidance="The source of this beamline moves too much for the beam's size or divergence. "
                "Check that the loop is closed. Then look for new lines, which are narrow peaks, "
                "in the ASD of the beamline's two BPMs.",
       note="It is the larger of two shares: the position's motion over the beam's size, and the "
            "angle's motion over its divergence. It is MAJOR at the beamline's `limit_percent`."),
], introduction=(
    "Each `[[beamlines]]` table of the configuration gives one set of these PVs, with its `name` "
    "in place of `NAME`. The motion is that of the beamline's source point, up to "
    "`monitor.cutoff_hz`. It is INVALID while either of the beamline's BPMs is masked, is switched "
    "off or gives only zeros."
))
# fmt: on

GROUPS = (BEAMLINE,)
