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

_EARLIER_TRADES = 8  # They are two seconds or more apart, so a standby that is a little behind has one of them.


@dataclass
class _Place:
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
        self._places = {name.lower(): _Place(session or None, seq) for name, (session, seq) in (since or {}).items()}
        self._announced: dict[str, Channel] = {}

    def since(self) -> dict[str, tuple[str, int]]:
        return {name: (place.session or UNNAMED, place.seq) for name, place in self._places.items()}

    def copy(self) -> Self:
        twin = type(self)()
        twin._places = {name: copy.copy(place) for name, place in self._places.items()}
        twin._announced = dict(self._announced)
        return twin

    def knows(self, channel: str) -> bool:
        return channel.lower() in self._places

    def session(self, channel: str) -> str | None:
        return self._place(channel).session

    def begin(self, channel: str, session: str | None) -> None:
        """Puts the channel's position before the first message of that session."""
        self._places[channel.lower()] = _Place(session, 0)

    def request_keys(self, channels: Iterable[str], features: Iterable[str]) -> dict[str, Any]:
        """What to add to a `subscribe` request, for a daemon whose `hello` has these `features`."""
        takes_proof = "positions" in features
        since = {}
        for name in channels:
            if place := self._places.get(name.lower()):
                since[name] = {"session": place.session or UNNAMED, "seq": place.seq}
                if takes_proof:
                    since[name] |= place.proof()
        return {"since": since, "positions": True} if takes_proof else {"since": since}

    def note(self, record: Record | None) -> None:
        match record:
            case Trade() | Break():
                self.note_trade(record.channel, KnownTrade(record.seq, record.ts, record.match))
            case Event():
                self.advance(record.channel, record.seq)
            case Position():
                self._note_position(record)
            case Channel(feed=str()):  # Without a feed, it is from no daemon.
                self._note_channel(record)
            case Reset(channel=name, reason="session") | Missed(channel=name, last=None):
                # Numbers begin again here, and not at the `channel` record that names the new session.
                announced = self._announced.get(name.lower())
                self.begin(name, announced.session if announced else None)
                if announced:
                    self._note_channel(announced)
            case Missed(channel=name, first=first, last=int(last)):
                # A later range is announced ahead of the trades that precede it, and must not pass over them.
                if first <= self._place(name).seq + 1:
                    self.advance(name, last)

    def note_trade(self, channel: str, trade: KnownTrade) -> None:
        place = self._place(channel)
        place.seq = max(place.seq, trade.seq)
        place.last_trade = trade
        if not place.earlier_trades:
            place.earlier_trades = (trade,)

    def advance(self, channel: str, seq: int) -> None:
        place = self._place(channel)
        place.seq = max(place.seq, seq)

    def leave(self, channel: str) -> Missed | None:
        """The notice that a degraded daemon still owed. The next daemon cannot know that it is due."""
        place = self._places.get(channel.lower())
        if place is None or place.degraded_after is None:
            return None
        first, place.degraded_after = place.degraded_after + 1, None
        return Missed(channel, place.session, first, place.seq) if first <= place.seq else None

    def _place(self, channel: str) -> _Place:
        return self._places.get(channel.lower()) or self._places.setdefault(channel.lower(), _Place(None, 0))

    def _note_channel(self, record: Channel) -> None:
        self._announced[record.channel.lower()] = record
        place = self._places.setdefault(record.channel.lower(), _Place(record.session, record.seq))
        place.session = place.session or record.session
        if not record.stale:
            place.degraded_after = None
        elif record.state in ("degraded", "ended") and place.degraded_after is None:
            place.degraded_after = place.seq

    def _note_position(self, record: Position) -> None:
        place = self._place(record.channel)
        place.seq = max(place.seq, record.seq)
        place.date = self._announced[record.channel.lower()].date
        if record.trade is None:
            place.had_no_trade = True
        elif record.trade not in place.earlier_trades:
            place.earlier_trades = (*place.earlier_trades, record.trade)[-_EARLIER_TRADES:]


def is_for_the_caller(record: Record | None) -> bool:
    """False for the records that only serve to keep the position."""
    only_gained_a_name = isinstance(record, Missed) and record.session == UNNAMED and record.last is None
    return not only_gained_a_name and not isinstance(record, Position)
