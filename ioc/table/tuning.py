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
    command("TUNE", "Set the tuning that suits the beam", lambda s, op: s.plane.tuner.tune(op),
            note="It listens to the stream, writes the settings and computes a candidate. It never "
                 "loads the candidate."),
    Pv("TUNE:RESULT", TEXT, "What TUNE chose, in words",
       lambda s: s.plane.tuner.proposal.summary if s.plane.tuner.proposal else "",
       note="If `TUNE` changed nothing, the text says why."),
    Pv("TUNE:IBM", DOUBLE, "IBM:MEAN predicted after a LOAD",
       lambda s: _proposal(s).predicted.ibm_um, units="um", precision=3,
       note="If no tuning was clearly better, the prediction is for the present tuning."),
    Pv("TUNE:IBM:NOW", DOUBLE, "IBM:MEAN predicted with present tuning",
       lambda s: _proposal(s).now.ibm_um, units="um", precision=3,
       note="The prediction is for a closed loop, even if the loop was open."),
    Pv("TUNE:ASD", FLOAT, "ASD:LOG predicted after a LOAD",
       lambda s: _log_binned(s, _proposal(s).predicted),
       length="log_bins", units=BEAM_ASD, precision=5,
       note="Its frequencies are in `FREQ:LOG`. It is 0 above `monitor.cutoff_hz`."),
    Pv("TUNE:ASD:NOW", FLOAT, "ASD:LOG predicted with present tuning",
       lambda s: _log_binned(s, _proposal(s).now), length="log_bins", units=BEAM_ASD, precision=5),
], introduction=(
    "`TUNE` [proposes the tuning](../how-to/tune-the-loop.md) that suits the beam's present "
    "disturbance. Its results last until another candidate is computed."
))

SOURCES = Group("The sources of lines", per_plane=True, control=True,
                version=lambda s: s.plane.tuner.sources, pvs=[
    command("LOCATE", "Find the strongest lines' sources", lambda s, op: s.plane.tuner.locate(op)),
    _sources("SOURCE:HZ", DOUBLE, "Frequencies of the strongest lines", "hz", "Hz",
             "The strongest line is first, and unused elements are 0."),
    _sources("SOURCE:UM", DOUBLE, "Size of each line with the loop open", "um", "um",
             "The size is the RMS over time and over the controlled BPMs."),
    _sources("SOURCE:CORRECTOR", LONG, "Corrector nearest to each source", "number", "",
             "An element is 0 if no single kick explains that line."),
    Pv("SOURCE:LIST", TEXT, "The lines and their sources, in words",
       lambda s: "\n".join(s.plane.tuner.source_words),
       note="The text has one row for each source."),
], introduction=(
    "A line is a narrow peak in the beam's spectrum. `LOCATE` finds the strongest lines, and the "
    "place in the ring where each one kicks the beam."
))
# fmt: on

GROUPS = (TUNE, SOURCES)
