"""Holds what a subscriber is told against what the exchange did."""

from bisect import bisect_right
from functools import cache

from ittod.sim import Day, Reference, Session, market_day

KEYS = ("symbol", "state", "open", "bids", "asks")


class Truth:
    """A day's messages, and every book after each, by the simulator's plain book."""

    def __init__(self, feed, seed, number):
        day = market_day(feed, seed=seed, instruments=6, messages=400, number=number)
        self.feed, self.name, self.messages = feed, day.session, list(day.messages)
        self._history = {}
        reference = Reference(feed)
        for message in self.messages:
            reference.apply(message)
            for symbol in reference.touched if feed.has_books else ():
                seqs, books = self._history.setdefault(symbol, ([], []))
                seqs.append(reference.seq)
                books.append(reference.book(symbol))
        self.trades = {trade["seq"]: trade for trade in reference.trades}

    def session(self):
        return Session(Day(self.feed, self.name, iter(self.messages)))

    def book(self, symbol, seq):
        seqs, books = self._history.get(symbol, ([], []))
        return books[at - 1] if (at := bisect_right(seqs, seq)) else None

    def books(self, seq):
        return {symbol: book for symbol in self._history if (book := self.book(symbol, seq))}


truth_of = cache(Truth)


class Judge:
    def __init__(self, truths):
        self.truths = {truth.name: truth for truth in truths}
        self.session = None
        self.stale = True
        self.states = set()
        self.books = {}
        self.fresh_books = 0
        self._doubted_after = None
        self.traded = {}  # by session: the numbers of the trades delivered, in order
        self.excused = {}  # by session: the ranges said to be missed

    def __call__(self, record):
        kind = record["type"]
        if kind == "channel":
            self.session, self.stale = record["session"], record["stale"]
            self.states.add(record["state"])
            if record["state"] == "degraded" and self._doubted_after is None:
                self._doubted_after = self.traded.get(self.session, [0])[-1]
            assert record["stale"] == (record["state"] != "live") or record["state"] == "ended", record
        elif kind in ("reset", "subscribed"):
            assert self.stale or kind == "subscribed", "the books were dropped while the channel was fresh"
            self.books, self._doubted_after = {}, None
        elif kind == "book":
            self._book(record)
        elif kind in ("trade", "break"):
            self._trade(record)
        elif kind == "missed":
            last = record["last"] or 1 << 62
            self.excused.setdefault(record["session"], []).append(range(record["first"], last + 1))
        assert kind != "error", record

    def _book(self, record):
        self.books.pop(record.get("was"), None)
        self.books[record["symbol"]] = book = {key: record[key] for key in KEYS}
        if not record["stale"]:
            assert not self.stale, f"a fresh book came while the channel was stale: {record}"
            assert book == self.truths[self.session].book(record["symbol"], record["seq"]), f"a wrong book: {record}"
            self.fresh_books += 1

    def _trade(self, record):
        seqs = self.traded.setdefault(self.session, [0])
        assert record["seq"] > seqs[-1], f"a trade came twice, or out of order: {record}"
        seqs.append(record["seq"])
        if not record["stale"] and record["symbol"]:
            truth = self.truths[self.session].trades[record["seq"]]
            assert truth == {key: record[key] for key in truth}, f"a wrong trade: {record}"

    def excuse_crash(self):
        """A daemon that dies after saying `degraded` may never get to say which trades that cost."""
        if self._doubted_after is not None:
            last = self.traded.get(self.session, [0])[-1]
            self.excused.setdefault(self.session, []).append(range(self._doubted_after, last))

    def check_all_books(self, seq):
        """A reader that is up to date, on a fresh channel, holds every book as it is now."""
        if not self.stale and self.session in self.truths:
            assert self.books == self.truths[self.session].books(seq), f"the subscriber's books are not of {seq}"

    def check_all_trades(self, seq):
        had = set(self.traded.get(self.session, ()))
        excused = self.excused.get(self.session, []) + self.excused.get(None, [])
        for number in self.truths[self.session].trades:
            accounted = number > seq or number in had or any(number in missed for missed in excused)
            assert accounted, f"the trade in message {number} neither came nor was declared missed"
