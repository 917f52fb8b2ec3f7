"""The service without EPICS: commands, alarms, the permit and the shift-start reload."""

from .monitoring import Monitoring
from .operation import Client, Operation, Outcome, Verdict
from .operations import Operations
from .plane import PlaneSupervisor
from .service import Supervisor

__all__ = [
    "Client",
    "Monitoring",
    "Operation",
    "Operations",
    "Outcome",
    "PlaneSupervisor",
    "Supervisor",
    "Verdict",
]
