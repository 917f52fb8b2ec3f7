"""Decides which clients may write which PVs."""

from ipaddress import IPv6Address, ip_address, ip_network

from fofb_service.config.service import AccessConfig, Role
from fofb_service.supervisor import Client

_DISPLAY = {"BPM", "MODE", "SPECTRA:SAVE"}
_LOOP = {"LOOP", "HOLD", "RESET", "BPM:UNMASK", "COR:RELEASE", "REF", "REF:CAPTURE", "REF:UNDO"}
# The alarms' guidance tells operators to switch a device off, which takes COMPUTE and LOAD.
_DEVICES = {"BPM:OFF", "COR:OFF", "BPM:ENABLE", "COR:ENABLE", "COMPUTE", "LOAD"}
WRITABLE: dict[Role, set[str]] = {
    "display": _DISPLAY,
    "slow_feedback": {"COR:SETPOINT", "REF"},
    "operator": _DISPLAY | _LOOP | _DEVICES | {"RELOAD", "ROLLBACK", "MEASURE:STOP", "LOCATE"},
}
"""The PVs that each role may write. An expert may write every PV, and alone may write one that is
not here."""


def refusal(rules: AccessConfig, client: Client, pv: str) -> str | None:
    """Return why the client may not write the PV, whose name is without prefix or plane."""
    roles = roles_of(rules, client)
    if any(role == "expert" or pv in WRITABLE[role] for role in roles):
        return None
    held = f" this, as {' and '.join(sorted(roles))}" if roles else ""
    return f"{client} may not write{held}; see [access] in the configuration"


def roles_of(rules: AccessConfig, client: Client) -> set[Role]:
    """Return the roles of every rule that the client matches."""
    try:
        address = ip_address(client.address)
    except ValueError:
        return set()
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return {
        rule.role
        for rule in rules.writers
        if address in ip_network(rule.address) and (rule.users is None or client.user in rule.users)
    }
