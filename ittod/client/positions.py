"""How far each channel's trades have been read, so that a new connection can go on from there.

This module does no I/O and reads no clock.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgspec

from ittod.records.typed import Break, Channel, Event, KnownTrade, Missed, Position, Record, Reset, Trade

Since = Mapping[str, tuple[str, int]]  # by channel: a session, and the last message read in it
UNNAMED = ""  # stands for a session whose name the daemon had yet to learn

# A daemon recognises the stream by trades that the client has seen. Those that are kept are two seconds or more apart,
# so a standby that is a little behind has one of them.
_EARLIER_TRADES = 8


@dataclass
class _ChannelPosition:
    session: str | None
    seq: int
    date: str | None = None
    last_trade: KnownTrade | None = None
    earlier_trades: tuple[KnownTrade, ...] = ()
    had_no_trade: bool = False  # The daemon has said that it knew of none so far.
    degraded_after: int | None = None  # Since this message, trades may have been lost with no `missed` as yet.

    def proof(self) -> dict[str, Any]:
        """What lets a daemon tell this stream from another that has the same session name."""
        trades = list(self.earlier_trades)
        if self.last_trade and self.last_trade not in trades:
            trades.append(self.last_trade)
        known = trades or self.had_no_trade
        return {"date": self.date, "trades": msgspec.to_builtins(trades) if known else None}


class Positions:
    """Give `note` every record of a subscription, and call `leave` for each channel when its connection ends.

    Channel names are compared in lower case.
    """

    def __init__(self, since: Since | None = None) -> None:
        self._positions: dict[str, _ChannelPosition] = {}
        for name, (session, seq) in (since or {}).items():
            self._positions[name.lower()] = _ChannelPosition(session or None, seq)
        self._announced: dict[str, Channel] = {}

    def since(self) -> dict[str, tuple[str, int]]:
        return {name: (position.session or UNNAMED, position.seq) for name, position in self._positions.items()}

    def copy(self) -> Self:
        duplicate = type(self)()
        duplicate._positions = {name: copy.copy(position) for name, position in self._positions.items()}
        duplicate._announced = dict(self._announced)
        return duplicate

    def take(self, channel: str, other: "Positions") -> None:
        """Puts the channel where `other` has it."""
        self._positions[channel.lower()] = copy.copy(other._position(channel))

    def knows(self, channel: str) -> bool:
        return channel.lower() in self._positions

    def session(self, channel: str) -> str | None:
        return self._position(channel).session

    def begin(self, channel: str, session: str | None) -> None:
        """Puts the channel's position before the first message of that session."""
        self._positions[channel.lower()] = _ChannelPosition(session, 0)

    def request_keys(self, channels: Iterable[str], features: Iterable[str]) -> dict[str, Any]:
        """What to add to a `subscribe` request, for a daemon whose `hello` has these `features`."""
        takes_proof = "positions" in features
        since = {}
        for name in channels:
            if position := self._positions.get(name.lower()):
                since[name] = {"session": position.session or UNNAMED, "seq": position.seq}
                if takes_proof:
                    since[name] |= position.proof()
        return {"since": since, "positions": True} if takes_proof else {"since": since}

    def note(self, record: Record | None) -> None:
        match record:
            case Trade() | Break():
                self.note_trade(record.channel, KnownTrade(record.seq, record.ts, record.match))
            case Event():
                self.advance(record.channel, record.seq)
            case Position():
                self._note_position(record)
            case Channel(feed=str()):  # A record with no feed was made up by the client, for a daemon that is away.
                self._note_channel(record)
            case Reset(channel=name, reason="session") | Missed(channel=name, last=None):
                # Numbers begin again here, and not at the `channel` record that names the new session.
                announced = self._announced.get(name.lower())
                self.begin(name, announced.session if announced else None)
                if announced:
                    self._note_channel(announced)
            case Missed(channel=name, first=first, last=int(last)):
                # A daemon can report a missed range before it has sent the trades that come before that range. Moving
                # past the range then would skip those trades after a reconnection.
                if first <= self._position(name).seq + 1:
                    self.advance(name, last)

    def note_trade(self, channel: str, trade: KnownTrade) -> None:
        position = self._position(channel)
        position.seq = max(position.seq, trade.seq)
        position.last_trade = trade
        if not position.earlier_trades:
            position.earlier_trades = (trade,)

    def advance(self, channel: str, seq: int) -> None:
        position = self._position(channel)
        position.seq = max(position.seq, seq)

    def leave(self, channel: str) -> Missed | None:
        """The `missed` record that a degraded daemon had yet to send. The next daemon cannot know of that loss."""
        position = self._positions.get(channel.lower())
        if position is None or position.degraded_after is None:
            return None
        first = position.degraded_after + 1
        position.degraded_after = None
        return Missed(channel, position.session, first, position.seq) if first <= position.seq else None

    def _position(self, channel: str) -> _ChannelPosition:
        key = channel.lower()
        if key not in self._positions:
            self._positions[key] = _ChannelPosition(session=None, seq=0)
        return self._positions[key]

    def _note_channel(self, record: Channel) -> None:
        self._announced[record.channel.lower()] = record
        position = self._positions.setdefault(record.channel.lower(), _ChannelPosition(record.session, record.seq))
        position.session = position.session or record.session
        if not record.stale:
            position.degraded_after = None
        elif record.state in ("degraded", "ended") and position.degraded_after is None:
            position.degraded_after = position.seq

    def _note_position(self, record: Position) -> None:
        position = self._position(record.channel)
        position.seq = max(position.seq, record.seq)
        position.date = self._announced[record.channel.lower()].date
        if record.trade is None:
            position.had_no_trade = True
        elif record.trade not in position.earlier_trades:
            position.earlier_trades = (*position.earlier_trades, record.trade)[-_EARLIER_TRADES:]


def is_for_the_caller(record: Record | None) -> bool:
    """False for the records that only serve to keep the position."""
    only_gained_a_name = isinstance(record, Missed) and record.session == UNNAMED and record.last is None
    return not only_gained_a_name and not isinstance(record, Position)
