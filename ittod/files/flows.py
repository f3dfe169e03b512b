"""Works out which of a capture's UDP flows are lines of one channel."""

from collections import Counter
from dataclasses import dataclass, field

from ittod.files.pcap import Datagram, address
from ittod.files.stream import ChoiceError
from ittod.transport.arbiter import FAR
from ittod.transport.framing import Packet, read_mold
from ittod.transport.lines import session_name
from ittod.transport.runs import messages

_COMPARED = 20_000  # messages of each flow


def looks_like_mold(payload: bytes) -> bool:
    return len(payload) >= 16 and payload[:10].isascii() and payload[:10].decode().isprintable()


def mold_packet(datagram: Datagram, little: bool) -> Packet | None:
    packets = read_mold([datagram.payload], little)[0] if datagram.whole and looks_like_mold(datagram.payload) else []
    return packets[0] if packets else None


@dataclass
class CapturedChannel:
    little: bool
    destinations: list[bytes]
    sessions: Counter[bytes] = field(default_factory=Counter)
    messages: dict[tuple[bytes, int], bytes] = field(default_factory=dict)

    @property
    def session(self) -> bytes:
        return self.sessions.most_common(1)[0][0]

    def add(self, packet: Packet) -> None:
        self.sessions[packet.session] += 1
        if len(self.messages) < _COMPARED:
            self.messages.update(
                ((packet.session, seq), data) for seq, data in enumerate(messages(packet.body), packet.seq)
            )

    def agrees_with(self, other: "CapturedChannel") -> bool:
        """Channels can share a session name, but not the same messages under the same numbers."""
        if self.little != other.little:
            return False
        if shared := self.messages.keys() & other.messages.keys():
            return all(self.messages[key] == other.messages[key] for key in shared)
        ours, theirs = ([seq for _, seq in each.messages] for each in (self, other))
        return self.session == other.session and min(ours) - FAR <= max(theirs) and min(theirs) - FAR <= max(ours)

    def describe(self) -> str:
        return f"session {session_name(self.session)} on {', '.join(map(address, self.destinations))}"


def find_channels(sample: list[Datagram]) -> list[CapturedChannel]:
    flows: dict[tuple[bytes, bool], CapturedChannel] = {}
    for datagram in sample:
        for little in (False, True):
            if packet := mold_packet(datagram, little):
                key = datagram.destination, little
                flows.setdefault(key, CapturedChannel(little, [datagram.destination])).add(packet)
                break
    channels: list[CapturedChannel] = []
    for flow in sorted(flows.values(), key=lambda flow: -len(flow.messages)):
        if not flow.messages:
            continue
        if same := next((channel for channel in channels if channel.agrees_with(flow)), None):
            same.destinations = sorted(same.destinations + flow.destinations)
        else:
            channels.append(flow)
    return sorted(channels, key=lambda channel: channel.destinations)


def choose(channels: list[CapturedChannel], wanted: str | None) -> CapturedChannel:
    """`wanted` is a number from the list, a session, or a line's address, port or both."""
    matches = [
        channel
        for number, channel in enumerate(channels, 1)
        if wanted is None
        or wanted.strip().upper() in (str(number), session_name(channel.session).upper())
        or any(wanted.strip() in (address(each), *address(each).split(":")) for each in channel.destinations)
    ]
    if len(matches) == 1:
        return matches[0]
    listing = "".join(f"\n  {number}: {channel.describe()}" for number, channel in enumerate(channels, 1))
    problem = "it holds several channels" if wanted is None else f"{wanted!r} does not pick out one channel"
    raise ChoiceError(f"{problem}; choose with --channel NUMBER:{listing}")
