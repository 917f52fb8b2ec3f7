"""The PVs that tune one plane from its live disturbance, and say where that comes from."""

import numpy as np

from fofb_service.arrays import Floats
from fofb_service.tune import MOST_SOURCES, Prediction, Proposal

from .kinds import Group, Kind, Pv, command
from .scope import Scope, known
from .spectra import BEAM_ASD

DOUBLE, FLOAT, LONG, TEXT = Kind.DOUBLE, Kind.FLOAT, Kind.LONG, Kind.TEXT


def _proposal(scope: Scope) -> Proposal:
    return known(scope.plane.tuner.proposal)


def _log_binned(scope: Scope, prediction: Prediction) -> Floats:
    density = np.interp(scope.monitoring.monitor.frequency, prediction.hz, prediction.asd**2)
    covered = scope.log_bins.frequency <= prediction.hz[-1]
    return np.asarray(scope.log_bins.asd(np.sqrt(density)) * covered)


def _sources(name: str, kind: Kind, description: str, key: str, units: str, note: str) -> Pv:
    def read(scope: Scope) -> Floats:
        values = [getattr(source, key) for source in known(scope.plane.tuner.sources)]
        return np.array(values + [0] * (MOST_SOURCES - len(values)))

    precision = 3 if kind is DOUBLE else 0
    return Pv(
        name, kind, description, read, length="sources", units=units, precision=precision, note=note
    )


# fmt: off
TUNE = Group("Tuning from the beam", per_plane=True, control=True,
             version=lambda s: s.plane.tuner.proposal, pvs=[
    command("TUNE", "Set the tuning that suits the beam", lambda s, op: s.plane.tuner.tune(op)),
    Pv("TUNE:RESULT", TEXT, "What TUNE chose, or why nothing",
       lambda s: s.plane.tuner.proposal.summary if s.plane.tuner.proposal else "",
       note="This and the rest last until another candidate is computed."),
    Pv("TUNE:IBM", DOUBLE, "IBM:MEAN predicted after a LOAD",
       lambda s: _proposal(s).predicted.ibm_um, units="um", precision=3,
       note="That of the present tuning if nothing was clearly better."),
    Pv("TUNE:IBM:NOW", DOUBLE, "The same with the present tuning",
       lambda s: _proposal(s).now.ibm_um, units="um", precision=3,
       note="With the loop closed, even if it was open."),
    Pv("TUNE:ASD", FLOAT, "ASD:LOG predicted after a LOAD",
       lambda s: _log_binned(s, _proposal(s).predicted),
       length="log_bins", units=BEAM_ASD, precision=5,
       note="Over `FREQ:LOG`; 0 above the cut-off."),
    Pv("TUNE:ASD:NOW", FLOAT, "The same with the present tuning",
       lambda s: _log_binned(s, _proposal(s).now), length="log_bins", units=BEAM_ASD, precision=5),
])

SOURCES = Group("Sources", per_plane=True, control=True,
                version=lambda s: s.plane.tuner.sources, pvs=[
    command("LOCATE", "Find the strongest lines' sources", lambda s, op: s.plane.tuner.locate(op)),
    _sources("SOURCE:HZ", DOUBLE, "Frequencies of the strongest lines", "hz", "Hz",
             "Strongest first, padded with 0."),
    _sources("SOURCE:UM", DOUBLE, "Size of each with the loop open", "um", "um",
             "RMS over time and the controlled BPMs."),
    _sources("SOURCE:CORRECTOR", LONG, "Corrector nearest to each source", "number", "",
             "0 where no single kick explains the line."),
    Pv("SOURCE:LIST", TEXT, "The same in words, a line for each",
       lambda s: "\n".join(s.plane.tuner.source_words)),
])
# fmt: on

GROUPS = (TUNE, SOURCES)
