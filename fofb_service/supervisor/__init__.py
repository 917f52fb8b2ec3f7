"""The service without EPICS: commands, the store, alarms and the shift-start reload."""

from .plane import PlaneSupervisor
from .service import Supervisor
from .store import AuditEntry, Store
from .watch import Watch

__all__ = ["AuditEntry", "PlaneSupervisor", "Store", "Supervisor", "Watch"]
