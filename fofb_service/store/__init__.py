"""What outlives the IOC: settings, every gain set that was loaded, and the audit trail."""

from .async_store import AsyncStore, StoreError
from .database import AuditEntry, Load, Store
from .gated_gains import GatedGains
from .kept import Kept
from .settings import Settings

__all__ = [
    "AsyncStore",
    "AuditEntry",
    "GatedGains",
    "Kept",
    "Load",
    "Settings",
    "Store",
    "StoreError",
]
