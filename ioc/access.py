"""Who may write."""

from dataclasses import dataclass
from ipaddress import IPv6Address, ip_address, ip_network

from fofb_service.config.service import AccessConfig


@dataclass(frozen=True)
class Client:
    """The user and host are the client's own claims. Only the address is seen for ourselves."""

    user: str
    host: str
    address: str

    def __str__(self) -> str:
        return f"{self.user}@{self.address}"


def may_write(rules: AccessConfig, client: Client) -> bool:
    try:
        address = ip_address(client.address)
    except ValueError:
        return False
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return any(
        address in ip_network(rule.address) and (rule.users is None or client.user in rule.users)
        for rule in rules.writers
    )
