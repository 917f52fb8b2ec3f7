"""The one table of every PV, from which the servers, db/, the panels and the reference come."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from . import (
    beamlines,
    candidate,
    gains,
    loop,
    measure,
    orbit,
    panel,
    reference,
    service,
    settings,
    slow_feedback,
    spectra,
    stream,
    trip,
    tuning,
)
from .kinds import AlarmLimits, Group, Kind, Pv, Severity, Spec, Value
from .scope import Scope

__all__ = [
    "GROUPS",
    "AlarmLimits",
    "Group",
    "Kind",
    "Pv",
    "Scope",
    "Severity",
    "Spec",
    "Value",
    "specs",
]

GROUPS = (
    *service.GROUPS,
    *stream.GROUPS,
    *settings.GROUPS,
    *reference.GROUPS,
    *candidate.GROUPS,
    *gains.GROUPS,
    *loop.GROUPS,
    *trip.GROUPS,
    *slow_feedback.GROUPS,
    *measure.GROUPS,
    *tuning.GROUPS,
    *spectra.GROUPS,
    *orbit.GROUPS,
    *beamlines.GROUPS,
    *panel.GROUPS,
)


def specs(scope: Scope, control: bool) -> Iterator[Spec]:
    """Yield the PVs of one IOC. Without `control`, they are those of a monitor-only IOC."""
    for group in GROUPS:
        if group.control and not control:
            continue
        planes = [*scope.monitoring.views] if group.per_plane else [None]
        sources = scope.monitoring.config.beamlines if group.per_beamline else [None]
        for plane, beamline in product(planes, sources):
            placed = replace(scope, name=plane, beamline=beamline)
            for pv in group.pvs:
                name = pv.name_in(plane and plane.upper(), beamline.name if beamline else None)
                yield Spec(name, pv, group, placed)
