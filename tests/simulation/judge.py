"""Holds what a subscriber is told against what the exchange did.

Each failure's message begins with its kind and a colon, by which the runner groups them.
"""

from tests.simulation.days import BOOK_KEYS

REST_OF_SESSION = 1 << 62


class Judge:
    """For days that each have a name of their own, and sources that are never wrong."""

    def __init__(self, truths):
        self.truths = {truth.name: truth for truth in truths}
        self.session = None
        self.stale = True
        self.states = set()
        self.books = {}
        self.fresh_books = 0
        self.traded = {}  # by day: the numbers of the trades delivered, in order
        self.missed = {}  # by day: the ranges said to be missed

    def __call__(self, record):
        kind = record["type"]
        if kind == "book":
            self._book(record)
        elif kind in ("trade", "break"):
            self._trade(record)
        elif kind == "channel":
            self._channel(record)
        elif kind in ("reset", "subscribed"):
            assert self.stale or kind == "subscribed", "reset while fresh: the books were dropped with no warning"
            self.books = {}
            if record.get("reason") == "session":
                self._leave_day()
        elif kind == "missed":
            self._miss(self.name_of(record), range(record["first"], (record["last"] or REST_OF_SESSION) + 1))
            if record["last"] is None:
                self._leave_day()
        assert kind != "error", f"refused request: {record}"

    def name_of(self, record):
        return record["session"]

    def _channel(self, record):
        self.session = self.name_of(record)
        self.stale = record["stale"]
        self.states.add(record["state"])
        assert record["stale"] == (record["state"] != "live") or record["state"] == "ended", f"wrong flag: {record}"

    def _book(self, record):
        self.books.pop(record.get("was"), None)
        book = self.books[record["symbol"]] = {key: record[key] for key in BOOK_KEYS}
        if not record["stale"]:
            assert not self.stale, f"fresh book on a stale channel: {record}"
            self.fresh_books += 1
            self.check_book(book, record["seq"])

    def check_book(self, book, seq):
        right = (self.truths[self.session].books(seq) or {}).get(book["symbol"])
        assert book == right, f"wrong book: {book} at {seq}"

    def check_all_books(self, seq):
        """A reader that is up to date, on a fresh channel, holds every book as it is now."""
        if not self.stale and self.session in self.truths:
            assert self.books == self.truths[self.session].books(seq), f"wrong books: they are not those of {seq}"

    def _trade(self, record):
        truth = self.truths[self.session]
        self._count_trade(truth, record)
        assert record["stale"] or is_trade_of(truth, record), f"wrong trade: {record}"

    def _count_trade(self, day, record):
        seqs = self.traded.setdefault(day, [0])
        assert record["seq"] > seqs[-1], f"trade twice or out of order: {record}"
        seqs.append(record["seq"])

    def _miss(self, name, numbers):
        for truth in self.truths.values():
            if name in (None, truth.name):
                self.missed.setdefault(truth, []).append(numbers)

    def _leave_day(self):
        """The subscriber has been told that numbers begin again. Here, a day's name is enough to tell it by."""

    def check_all_trades(self, seq):
        truth = self.truths[self.session]
        self._check_trades(truth, truth.trades, seq, self.missed.get(truth, []))

    def _check_trades(self, day, trades, seq, missed):
        had = set(self.traded.get(day, ()))
        for number in trades:
            accounted = number > seq or number in had or any(number in numbers for numbers in missed)
            assert accounted, f"trade lost unannounced: message {number} of {day}; missed {missed}"


def is_trade_of(truth, record):
    trade = truth.trades.get(record["seq"])
    if trade is None:
        return False
    # A break of a trade that is older than the snapshot comes without its details.
    keys = trade if record["symbol"] else ("type", "ts", "match")
    return all(trade[key] == record[key] for key in keys)
