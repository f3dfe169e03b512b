"""The judge of whole scenarios. It knows the exchange's days and the subscriber's records, and nothing else."""

from tests.simulation.days import BOOK_KEYS
from tests.simulation.judge import Judge, is_trade_of


class TimedJudge(Judge):
    """It tells days apart by content, since two can have one name."""

    def __init__(self, clock, days, oldest, oldest_closing):
        """A fresh book may be `oldest` seconds out of date, and a closing one `oldest_closing` into the next day."""
        super().__init__([])
        self.spells = []  # when each spell of stale books began and ended
        self._clock = clock
        self._days = days
        self._oldest = oldest
        self._oldest_closing = oldest_closing
        self._notices = []  # the session's name and the numbers in each `missed`
        self._first_notice_of_today = 0

    def name_of(self, record):
        """A server may have padded it with zeros."""
        return record["session"] and record["session"].lstrip("0")

    def _channel(self, record):
        super()._channel(record)
        is_open = bool(self.spells) and self.spells[-1][1] is None
        if self.stale and not is_open:
            self.spells.append([self._clock.now, None])
        elif is_open and not self.stale:
            self.spells[-1][1] = self._clock.now

    def check_book(self, book, seq):
        self._check_fresh(lambda books: books.get(book["symbol"]) == book, seq, self.session, book)

    def check_all_books(self, seq):
        if not self.stale:
            self._check_fresh(self.books.__eq__, seq, self.session, "the whole set")

    def check_answer(self, record):
        """For the records that answer a query, which name no session."""
        if record["type"] == "book" and not record["stale"]:
            book = {key: record[key] for key in BOOK_KEYS}
            self._check_fresh(lambda books: books.get(book["symbol"]) == book, record["seq"], None, book)

    def _named(self, name):
        return [day for day in self._days if name in (None, day.name.lstrip("0"))]

    def _check_fresh(self, matches, seq, name, what):
        days = [day for day in self._named(name) if seq <= day.seq and matches(day.truth.books(seq))]
        assert days, f"wrong books: at {seq} of {name}: {what}"
        assert any(self._is_recent(day, seq) for day in days), f"old books: at {seq} of {days}"

    def _is_recent(self, day, seq):
        is_closing = day.ended and seq == day.seq
        return self._clock.now - day.outdated_at(seq) <= (self._oldest_closing if is_closing else self._oldest)

    def _trade(self, record):
        named = self._named(self.session)
        days = [day for day in named if is_trade_of(day.truth, record)]
        assert days or record["stale"], f"wrong trade: {record}"
        # Stale books can give a trade another symbol, price or time.
        days = days or [day for day in named if self._has_match(day, record)]
        if days:
            self._count_trade(days[-1], record)

    @staticmethod
    def _has_match(day, record):
        trade = day.truth.trades.get(record["seq"])
        return trade is not None and trade["match"] == record["match"] and record["size"] in (None, trade["size"])

    def _miss(self, name, numbers):
        self._notices.append((name, numbers))

    def _leave_day(self):
        self._first_notice_of_today = len(self._notices)

    def check_all_trades(self, seq):
        """Every trade of today, and of each earlier day that the subscriber had one of, came or was declared missed."""
        *earlier, today = self._days
        for day in earlier:
            if day in self.traded:
                self._check_trades(day, day.truth.trades, day.seq, _missed_of(day, self._notices))
        missed = _missed_of(today, self._notices[self._first_notice_of_today :])
        self._check_trades(today, today.truth.trades, seq, missed)


def _missed_of(day, notices):
    return [numbers for name, numbers in notices if name in (None, "", day.name.lstrip("0"))]
