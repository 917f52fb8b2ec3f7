"""The service without EPICS: commands, alarms, the permit and the shift-start reload."""

from .monitoring import Monitoring
from .plane import PlaneSupervisor
from .service import Supervisor

__all__ = ["Monitoring", "PlaneSupervisor", "Supervisor"]
