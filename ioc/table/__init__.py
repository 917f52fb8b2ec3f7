"""Every PV, declared once. The servers, db/, the panels and the PV reference all come from here."""

from collections.abc import Iterator
from dataclasses import replace

from . import (
    candidate,
    gains,
    loop,
    measure,
    reference,
    service,
    settings,
    slow_feedback,
    spectra,
    stream,
    tuning,
)
from .kinds import Group, Kind, Pv, Severity, Spec, Value
from .scope import Scope

__all__ = ["GROUPS", "Group", "Kind", "Pv", "Scope", "Severity", "Spec", "Value", "specs"]

GROUPS = (
    *service.GROUPS,
    *stream.GROUPS,
    *settings.GROUPS,
    *reference.GROUPS,
    *candidate.GROUPS,
    *gains.GROUPS,
    *loop.GROUPS,
    *slow_feedback.GROUPS,
    *measure.GROUPS,
    *tuning.GROUPS,
    *spectra.GROUPS,
)


def specs(scope: Scope, control: bool) -> Iterator[Spec]:
    """The PVs of one IOC. Without `control` it only monitors."""
    for group in GROUPS:
        if group.control and not control:
            continue
        planes = [replace(scope, name=plane) for plane in scope.monitoring.views]
        for each in planes if group.per_plane else [scope]:
            lead = f"{each.name.upper()}:" if each.name else ""
            yield from (Spec(lead + pv.name, pv, group, each) for pv in group.pvs)
