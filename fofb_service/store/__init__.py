"""Keeps what outlives the IOC: settings, every gain set that was loaded, and the audit trail."""

from .async_store import AsyncStore
from .database import AuditEntry, Load, Store
from .gated_gains import GatedGains
from .kept import Kept
from .settings import Settings
from .store_thread import StoreError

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
