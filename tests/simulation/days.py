"""Trading days, each made once and shared by every seed that uses it."""

from bisect import bisect_right
from functools import cache
from itertools import count
from math import inf
from random import Random

from ittod.feeds.table import Action
from ittod.sim import Reference, market_day, take_spin
from ittod.sim.market.depth import DepthMarket
from ittod.sim.market.listing import list_instruments
from ittod.sim.market.top import TopMarket, TradeMarket

BOOK_KEYS = ("symbol", "state", "open", "bids", "asks")
OTHER_CHANNEL = "0077"  # how the names of its sessions begin
_KEPT_REFERENCES = 8  # plain books left at various messages, from which later snapshots are quick to reach


class Truth:
    """A day's messages, and every book after each, by the simulator's plain book."""

    def __init__(self, feed, name, messages):
        self.feed = feed
        self.name = name
        self.messages = list(messages)
        self._books = [{}]
        self._snapshots = {}
        self._references = []
        reference = Reference(feed)
        for message in self.messages:
            reference.apply(message)
            touched = {symbol: reference.book(symbol) for symbol in reference.touched if feed.has_books}
            self._books.append(self._books[-1] | touched if touched else self._books[-1])
        self.trades = {trade["seq"]: trade for trade in reference.trades}

    def session(self, name=None):
        return Session(self, name or self.name)

    def books(self, seq):
        """Every book after message `seq`, or None if the day is not that long."""
        return self._books[seq] if seq < len(self._books) else None

    def snapshot(self, seq):
        if seq not in self._snapshots:
            self._snapshots[seq] = take_spin(self._reference_at(seq))
        return self._snapshots[seq]

    def _reference_at(self, seq):
        earlier = [reference for reference in self._references if reference.seq <= seq]
        if earlier:
            reference = max(earlier, key=lambda each: each.seq)
        else:
            reference = Reference(self.feed)
            self._references = [reference, *self._references[:_KEPT_REFERENCES]]
        for message in self.messages[reference.seq : seq]:
            reference.apply(message)
        return reference


@cache
def truth_of(feed, seed, number, messages=400, instruments=6):
    """Day `number` of the channel under test."""
    day = market_day(feed, seed=seed, instruments=instruments, messages=messages, number=number)
    return Truth(feed, day.session, day.messages)


@cache
def other_channel(feed, number, messages=400, instruments=6):
    """A day of a channel that shares no instrument, id or order reference with those of `truth_of`."""
    listed = list_instruments(feed, instruments, "UVWYZ", seed=77, day=number)
    for instrument in listed:
        instrument.identity["id"] += 5000
    rng = Random(f"other {number}")
    if Action.ADD in feed.actions:
        market = DepthMarket(feed, listed, rng)
        market._refs = count(next(market._refs) * 9 // 8, 4)
    else:
        market = (TopMarket if feed.has_books else TradeMarket)(feed, listed, rng)
    return Truth(feed, f"{OTHER_CHANNEL}{number:05d}B", market.messages(messages))


class Session:
    """A day as it is being published under some name. `seq` is the last message so far."""

    def __init__(self, truth, name):
        self.truth = truth
        self.feed = truth.feed
        self.name = name
        self.seq = 0
        self.ended_at = inf
        self.superseded_at = inf  # when the channel's next day began
        self._batch_ends = []
        self._batch_times = []

    def __repr__(self):
        return f"<day {self.truth.name} as {self.name}, at {self.seq}>"

    def publish(self, count=1, now=-inf):
        last = min(self.seq + count, len(self.truth.messages))
        if last > self.seq and not self.ended:
            self.seq = last
            self._batch_ends.append(last)
            self._batch_times.append(now)

    @property
    def ended(self):
        return self.ended_at < inf

    def end(self, now=-inf):
        self.ended_at = min(self.ended_at, now)

    def seq_at(self, time):
        batches = bisect_right(self._batch_times, time)
        return self._batch_ends[batches - 1] if batches else 0

    def read(self, first, end):
        return self.truth.messages[first - 1 : min(end - 1, self.seq)]

    def spin(self):
        return self.truth.snapshot(self.seq)

    def outdated_at(self, seq):
        """When the books after message `seq` stopped being the exchange's newest."""
        batch = bisect_right(self._batch_ends, seq)
        return self._batch_times[batch] if batch < len(self._batch_times) else self.superseded_at
