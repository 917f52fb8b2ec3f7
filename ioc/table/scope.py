"""The objects that the rows of the PV table read from and write to."""

from dataclasses import dataclass, field
from typing import TypeVar

from fofb_service.analysis import Figures
from fofb_service.analysis.gate import CURVE_POINTS
from fofb_service.config import Beamline, Plane
from fofb_service.dsp import Bank, Protection, Status
from fofb_service.errors import FofbError
from fofb_service.measure import MAX_TONES
from fofb_service.monitor import PlaneView
from fofb_service.monitor.snapshot import PlaneSpectra
from fofb_service.monitor.view import LogBins
from fofb_service.postmortem import TRACE_POINTS
from fofb_service.store import GatedGains
from fofb_service.supervisor import Monitoring, PlaneSupervisor, Supervisor
from fofb_service.supervisor.annunciator import Annunciator
from fofb_service.supervisor.gains.compute import Candidate
from fofb_service.supervisor.loop.postmortem import LastStop
from fofb_service.tune import MOST_SOURCES

from ..gains_history import History
from ..health import Health

T = TypeVar("T")


def known(value: T | None) -> T:
    if value is None:
        raise FofbError("not known just now")
    return value


@dataclass(frozen=True)
class Scope:
    """A property raises when its subject is absent or stale, which makes the PV INVALID."""

    monitoring: Monitoring
    health: Health
    service: Supervisor | None = None
    name: Plane | None = None
    beamline: Beamline | None = None
    histories: dict[Plane, History] = field(default_factory=dict)

    @property
    def annunciator(self) -> Annunciator:
        return self.monitoring.annunciator

    @property
    def supervisor(self) -> Supervisor:
        return known(self.service)

    @property
    def plane(self) -> PlaneSupervisor:
        return self.supervisor.planes[known(self.name)]

    @property
    def status(self) -> Status:
        return known(self.plane.dsp.status)

    @property
    def bank(self) -> Bank:
        return known(self.plane.dsp.bank if self.plane.dsp.status else None)

    @property
    def masked(self) -> list[int]:
        """The zero-based BPMs that the DSP is known to have set aside."""
        status = self.service and self.plane.dsp.status
        return list(status.masked) if status else []

    @property
    def limits(self) -> Protection:
        """The protection limits that run.

        Those of an edited configuration apply only from the next load.
        """
        if self.service and (bank := self.plane.dsp.bank):
            return bank.protection
        return Protection.of(self.view.table, self.view.machine, 0)

    @property
    def last_stop(self) -> LastStop | None:
        return self.supervisor.post_mortems.last_stop(self.plane.name, self.plane.trip_log.latest)

    @property
    def history(self) -> History | None:
        return self.histories.get(known(self.name))

    @property
    def running(self) -> GatedGains:
        return known(self.plane.running.current)

    @property
    def candidate(self) -> Candidate:
        return known(self.plane.candidate.current)

    @property
    def figures(self) -> Figures:
        return self.candidate.gated.figures

    @property
    def view(self) -> PlaneView:
        return self.monitoring.views[known(self.name)]

    @property
    def live(self) -> PlaneView:
        """The view, while its spectra are fresh."""
        return known(self.view if self.view.fresh else None)

    @property
    def spectra(self) -> PlaneSpectra:
        return self.live.spectra

    @property
    def log_bins(self) -> LogBins:
        return next(iter(self.monitoring.views.values())).log_bins

    def length_of(self, what: str) -> int:
        if what in ("bpms", "correctors"):
            return self.view.machine.shape[what == "correctors"]
        lengths = {
            "bins": len(self.monitoring.monitor.frequency),
            "log_bins": len(self.log_bins.frequency),
            "curve": CURVE_POINTS,
            "tones": MAX_TONES,
            "sources": MOST_SOURCES,
            "trace": TRACE_POINTS,
        }
        return lengths[what]
