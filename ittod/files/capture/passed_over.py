"""Counts and names the packets of a capture that were not used."""

import ipaddress
from collections import Counter

_MOST_KINDS = 256  # Further kinds are counted together.
_MOST_NAMED = 8
_OTHERS = "of other kinds"
_NAMES = {
    ("EtherType", 0): "802.3 or blanked frames",
    ("EtherType", 0x0806): "ARP",
    ("EtherType", 0x8809): "LACP",
    ("EtherType", 0x88CC): "LLDP",
    ("EtherType", 0x88E5): "MACsec, which is encrypted",
    ("EtherType", 0x88F7): "PTP",
    ("IP protocol", 1): "ICMP",
    ("IP protocol", 2): "IGMP",
    ("IP protocol", 44): "IPv6 fragments",
    ("IP protocol", 50): "IPsec, which is encrypted",
    ("IP protocol", 58): "ICMPv6",
    ("IP protocol", 103): "PIM",
    ("bad header", 0): "with a damaged IP, UDP or TCP header",
}


def host_name(host: bytes) -> str:
    return str(ipaddress.ip_address(host))


def address_name(address: bytes) -> str:
    """For a host and then a port, as on the wire."""
    host = host_name(address[:-2])
    port = int.from_bytes(address[-2:])
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class PassedOver:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def add(self, what: str, packets: int) -> None:
        if packets:
            has_room = what in self.counts or len(self.counts) < _MOST_KINDS
            self.counts[what if has_room else _OTHERS] += packets

    def add_unread(self, others: dict[tuple[str, int], int]) -> None:
        """Takes a burst's `others`."""
        for (field, number), packets in others.items():
            unnamed = f"of {field} {number:#06x}" if field == "EtherType" else f"of {field} {number}"
            self.add(_NAMES.get((field, number), unnamed), packets)

    def summary(self) -> str:
        total = self.counts.total()
        named = [(what, count) for what, count in self.counts.most_common(_MOST_NAMED) if what != _OTHERS]
        if rest := total - sum(count for _, count in named):
            named.append((_OTHERS, rest))
        kinds = "; ".join(f"{count} {what}" for what, count in named)
        return f"{total} {'packet was' if total == 1 else 'packets were'} passed over: {kinds}"
