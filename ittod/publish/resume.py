"""Decides whether the position in a subscriber's `since` lies in the stream that a channel carries now.

A session's name does not settle that, because another day or another stream can have the same name.
"""

from enum import Enum, auto

from ittod.dates import SECOND
from ittod.ledger.ledger import Ledger
from ittod.ledger.reporter import Reporter, State
from ittod.publish.requests import SincePosition, SinceTrade

# How many ticks (tenths of a second) a channel that has caught up may take to reach a position. It needs some time,
# because a standby can be a little behind the daemon that the subscriber came from.
_TICKS_TO_REACH = 20
# A position with trades can be checked once it is reached, so a longer wait is safe. This one is longer than the
# default `line_timeout`, which is how long a standby that has lost its lines still looks live.
_TICKS_TO_REACH_TRADES = 40
# A channel that has the position's earlier trades is most likely only behind. But the daemon that gave the position may
# have been misled after those trades, so even this wait must end.
_TICKS_TO_REACH_SAME_START = 300


class PositionVerdict(Enum):
    WAIT = auto()
    SAME_STREAM = auto()
    OTHER_STREAM = auto()
    UNKNOWABLE = auto()  # The channel has passed the position, and holds nothing to compare it with.


def _is_same_trade(trade: SinceTrade, seq: int, ts: int, match: int) -> bool:
    """Some feeds send the whole seconds in a message of their own, which books with a gap may have missed."""
    return (trade.seq, trade.ts % SECOND, trade.match) == (seq, ts % SECOND, match)


def has_trade(ledger: Ledger, trade: SinceTrade) -> bool | None:
    """None if the channel has not come to that message, never had it, or no longer remembers it."""
    if (last := ledger.books.last_trade(trade.seq)) and _is_same_trade(trade, *last):
        return True
    if last and ledger.feed.text and (last[0], last[2]) == (trade.seq, trade.match):
        return None  # On this feed the whole time comes from other messages, so a gap can change all of it.
    remembered = ledger.books.forgotten_seq < trade.seq <= ledger.books.seq
    skipped = any(first <= trade.seq <= last for first, last in ledger.missing)
    doubted = ledger.doubt is not None and ledger.doubt.seq <= trade.seq
    return False if remembered and not skipped and not doubted else None


class PositionCheck:
    """Ask for the `verdict` again, after each `tick` and each change of state, until it is no longer WAIT."""

    def __init__(self, position: SincePosition, channel: Reporter) -> None:
        self._position = position
        self._channel = channel
        self._ticks_behind = 0
        self._was_ahead = False

    @property
    def holds_snapshot_end(self) -> bool:
        """A subscriber that gave only a number is promised its trades before `snapshot_end`, and the wait is short."""
        return self._position.trades is None and self._channel.is_caught_up

    def tick(self) -> None:
        self._ticks_behind = self._ticks_behind + 1 if self._channel.is_caught_up else 0

    def verdict(self) -> PositionVerdict:
        position = self._position
        reached = self._channel.ledger.books.seq >= position.seq
        findings = {has_trade(self._channel.ledger, trade) for trade in position.trades or ()}
        confirmed = True in findings
        contradicted = False in findings

        nothing_to_compare = position.trades is None and not self._was_ahead
        fits = not contradicted and (confirmed or nothing_to_compare)
        if position.seq == 0 or (reached and fits):
            return PositionVerdict.SAME_STREAM
        if not self._channel.is_caught_up:
            # Books that are still being built may yet be replaced, so they prove nothing against the position.
            return PositionVerdict.WAIT
        if not confirmed and (contradicted or self._is_of_another_date()):
            return PositionVerdict.OTHER_STREAM
        if reached:
            return PositionVerdict.SAME_STREAM if self._neither_has_a_trade() else PositionVerdict.UNKNOWABLE

        self._was_ahead = True
        return (
            PositionVerdict.OTHER_STREAM
            if self._is_out_of_reach(confirmed and not contradicted)
            else PositionVerdict.WAIT
        )

    def _is_of_another_date(self) -> bool:
        date = self._channel.record().get("date")
        return None not in (date, self._position.date) and date != self._position.date

    def _neither_has_a_trade(self) -> bool:
        ledger = self._channel.ledger
        seq = self._position.seq
        has_had_all = ledger.books.forgotten_seq <= seq and all(first > seq for first, _ in ledger.missing)
        channel_has_none = has_had_all and ledger.books.last_trade(seq) is None
        return self._position.trades == [] and channel_has_none

    def _is_out_of_reach(self, has_same_start: bool) -> bool:
        if has_same_start:
            return self._ticks_behind >= _TICKS_TO_REACH_SAME_START
        if self._channel.state is State.ENDED:
            return True
        if self._channel.stale and self._position.trades is not None:  # Its only line may be stuck.
            return self._ticks_behind >= _TICKS_TO_REACH_SAME_START
        if self._position.trades:
            return self._ticks_behind >= _TICKS_TO_REACH_TRADES
        far_behind = self._channel.ledger.books.seq < self._position.seq / 2
        return far_behind or self._ticks_behind >= _TICKS_TO_REACH
