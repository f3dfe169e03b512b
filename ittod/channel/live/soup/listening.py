"""Logs in to a live Soup server for its newest message, which shows its session and how far it has come."""

from enum import Enum, auto
from math import inf

from ittod.channel.context import Context
from ittod.channel.evidence import end_of
from ittod.channel.sources.heard import Heard
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.channel.trust import Stage
from ittod.entries import Marker, Run
from ittod.transport.framing import Packet
from ittod.transport.soup import Accepted, Ended, Failed, Heartbeat

_LAST_MESSAGE_SECONDS = 0.1  # in which a server that begins with its last message will have sent it
_HEARTBEAT_SECONDS = 1.5  # in which a server with nothing to send will have said so


class Start(Enum):
    """Where a server began, when it was asked for its newest message."""

    NEWEST = auto()
    FIRST = auto()  # At message 1, with more to follow. Either the day has just begun, or it always starts there.
    NEVER_LIVE = auto()  # It ended with "M".


def packet_of(session: bytes, run: Run) -> Packet:
    return Packet(session, run.seq, end_of(run), run.body, run.times)


def listen(context: Context, server: Server, must_advance: bool) -> Steps[tuple[Start, list[Packet]] | None]:
    """Servers begin with their last message or with their next, so only a second one shows that they advance.

    With `must_advance` it waits for that, or for the heartbeat that shows the server to stand still.
    """
    packets: list[Packet] = []
    deadline = inf
    with server.connection(None, 0, context.now) as client:
        while True:
            for event in server.poll(context.now):
                match event:
                    case Failed():
                        return None
                    case Accepted(session, first):
                        # A last message may still be on its way, and without it the server would seem to go back.
                        is_enough = not must_advance and first >= server.position
                        deadline = context.now + (_LAST_MESSAGE_SECONDS if is_enough else _HEARTBEAT_SECONDS)
                    case Marker():
                        return Start.NEVER_LIVE, packets
                    case Run():
                        packets.append(packet_of(session, event))
                    case Heartbeat() | Ended():
                        seq = client.next_seq
                        packets.append(Packet(session, seq, seq, b"", ends_session=isinstance(event, Ended)))
                        return Start.NEWEST, packets
            if packets and client.next_seq - first > 1:
                return Start.FIRST if first == 1 else Start.NEWEST, packets
            if packets and first > 1 and not must_advance:
                return Start.NEWEST, packets
            if context.now >= deadline:
                return Start.NEWEST, packets or [Packet(session, first, first, b"")]
            polled_at = context.now
            yield
            if context.now - polled_at > context.limits.max_delay:
                return None  # The daemon has been paused, so what it would now read may be old.


def note_login(context: Context, server: Server, packets: list[Packet]) -> Heard:
    """Leaves what a login has brought for the arbiter to compare with the day."""
    heard = server.heard
    now = context.now
    longest_gap = inf if context.trust.stage is Stage.ROLL_CALL else context.patience + context.limits.reconnect_max
    is_recent = heard is not None and now - heard.heard_at < longest_gap
    if heard is None or not is_recent or heard.session != packets[0].session or packets[-1].end < heard.position:
        heard = server.heard = Heard(packets[0], now)
    is_moving = packets[-1].end - packets[0].seq > 1 and not packets[-1].ends_session
    session, position = server.newest
    server.newest = heard.session, packets[-1].end
    heard.add_login(packets, is_moving or (session == heard.session and position < packets[-1].end), now)
    return heard
